//! The settings of the process itself.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use super::error::{InvalidValue, refuse};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProcessConfig {
    pub user: Option<UserName>,
    /// `None` is one for each CPU that the affinity mask and the cgroup's quota allow.
    pub threads: Option<u16>,
    /// How long it goes on answering after SIGTERM, while `/ready` says 503.
    pub drain_time: Duration,
    pub watch_config: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UserName(String);

impl UserName {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for UserName {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.is_empty()
            || !text
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b':')
        {
            refuse!("expected the name of one user, such as \"xdpdns\"");
        }
        Ok(Self(text.to_owned()))
    }
}

impl Display for UserName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
