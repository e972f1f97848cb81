//! The file and the flags that make up a configuration.

use std::path::PathBuf;

use toml_edit::Value;

use super::conflicts::Draft;
use super::error::{ConfigError, Origin};
use super::{Assignment, Config, InterfaceName, ListenAddress, Server, Setting, file};

/// Everything the user gave. An empty list is a flag that was not given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub interfaces: Vec<InterfaceName>,
    pub listen: Vec<ListenAddress>,
    pub upstreams: Vec<Server>,
    pub set: Vec<Assignment>,
    pub control: Option<PathBuf>,
}

impl Sources {
    /// Reads the file over the defaults, then `--set`, then the other flags, and checks the whole.
    pub fn load(&self) -> Result<Config, ConfigError> {
        self.draft()?.finish()
    }

    pub(super) fn draft(&self) -> Result<Draft, ConfigError> {
        let mut draft = Draft::default();
        if let Some(path) = &self.file {
            file::apply(path, &mut draft)?;
        }
        self.apply_flags(&mut draft)?;
        Ok(draft)
    }

    pub(super) fn apply_flags(&self, draft: &mut Draft) -> Result<(), ConfigError> {
        for assignment in &self.set {
            apply_flag(draft, "--set", assignment.setting.key, &assignment.value)?;
        }
        apply_list(draft, "--interface", "xdp.interfaces", &self.interfaces)?;
        apply_list(draft, "--listen", "listen", &self.listen)?;
        let upstreams = Vec::from_iter(self.upstreams.iter().map(Server::revealed));
        apply_list(draft, "--upstream", "upstream.servers", &upstreams)?;
        if let Some(path) = &self.control {
            // Set directly, because a TOML string cannot hold a path that is not UTF-8.
            draft.config.control.socket.clone_from(path);
            draft
                .origins
                .insert("control.socket", Origin::Flag("--control"));
        }
        Ok(())
    }
}

fn apply_list(
    draft: &mut Draft,
    flag: &'static str,
    key: &str,
    items: &[impl ToString],
) -> Result<(), ConfigError> {
    if items.is_empty() {
        return Ok(());
    }
    apply_flag(
        draft,
        flag,
        key,
        &items.iter().map(ToString::to_string).collect(),
    )
}

fn apply_flag(
    draft: &mut Draft,
    flag: &'static str,
    key: &str,
    value: &Value,
) -> Result<(), ConfigError> {
    let origin = Origin::Flag(flag);
    Setting::find(key)
        .and_then(|setting| draft.set(setting, value, origin.clone()))
        .map_err(|error| ConfigError::at(&origin, error))
}
