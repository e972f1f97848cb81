//! Pods whose networks are made by the real CNI plugins, and the C libraries that resolve in them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use lab::Netns;
use serde_json::json;
use tempfile::TempDir;

use crate::package::printed;

const PLUGINS: &str = "/usr/lib/cni";
/// What the kubelet writes, but without retries, so that one lost query fails a look-up.
const RESOLV_CONF: &str = "nameserver 169.254.20.10
search default.svc.cluster.local svc.cluster.local cluster.local
options ndots:5 attempts:1 timeout:10
";

/// `resolve.c`, built against one C library.
pub struct Resolver(PathBuf);

/// A node's pod network.
pub struct Network {
    node: Netns,
    plugin: &'static str,
    folder: TempDir,
    /// For glibc and for musl.
    pub resolvers: [Resolver; 2],
}

impl Network {
    pub fn new(node: &Netns, plugin: &'static str) -> Result<Self> {
        let folder = TempDir::new()?;
        let source = folder.path().join("resolve.c");
        fs::write(&source, include_str!("resolve.c"))?;
        fs::write(folder.path().join("resolv.conf"), RESOLV_CONF)?;
        fs::write(folder.path().join("nsswitch.conf"), "hosts: dns\n")?;
        let build = |compiler: &str| {
            let program = folder.path().join(format!("resolve-{compiler}"));
            printed(Command::new(compiler).arg(&source).arg("-o").arg(&program))?;
            anyhow::Ok(Resolver(program))
        };
        Ok(Self {
            node: node.clone(),
            plugin,
            resolvers: [build("cc")?, build("musl-gcc")?],
            folder,
        })
    }

    /// Adds options to every pod's `resolv.conf`.
    pub fn add_options(&self, options: &str) -> Result<()> {
        let text = format!("{RESOLV_CONF}options {options}\n");
        Ok(fs::write(self.folder.path().join("resolv.conf"), text)?)
    }

    pub fn add_pod(&self) -> Result<Pod<'_>> {
        let pod = Pod {
            network: self,
            netns: Netns::new()?,
        };
        self.call("ADD", &pod.netns)?;
        Ok(pod)
    }

    fn call(&self, command: &str, pod: &Netns) -> Result<()> {
        let config = json!({
            "cniVersion": "0.4.0",
            "name": "pods",
            "type": self.plugin,
            "isGateway": true,
            "ipam": {
                "type": "host-local",
                "subnet": "10.244.0.0/24",
                "routes": [{ "dst": "0.0.0.0/0" }],
                "dataDir": self.folder.path(),
            },
        });
        let file = self.folder.path().join("network.json");
        fs::write(&file, config.to_string())?;
        let id = pod.path().to_string_lossy().replace('/', "x");
        let mut plugin = self.node.command(Path::new(PLUGINS).join(self.plugin));
        plugin.envs([
            ("CNI_COMMAND", command),
            ("CNI_CONTAINERID", &id),
            ("CNI_IFNAME", "eth0"),
            ("CNI_PATH", PLUGINS),
        ]);
        printed(plugin.env("CNI_NETNS", pod.path()).stdin(File::open(file)?)).map(drop)
    }
}

pub struct Pod<'a> {
    network: &'a Network,
    pub netns: Netns,
}

impl Pod<'_> {
    /// Returns the first address.
    pub fn resolve(
        &self,
        resolver: &Resolver,
        name: &str,
        processes: u32,
        times: u32,
    ) -> Result<String> {
        const SCRIPT: &str =
            "for file in resolv.conf nsswitch.conf; do mount --bind $file /etc/$file; done
            exec \"$@\"";
        let mut command = self.netns.command("unshare");
        command
            .args(["--mount", "sh", "-ec", SCRIPT, "sh"])
            .arg(&resolver.0);
        command.args([name, &processes.to_string(), &times.to_string()]);
        printed(command.current_dir(self.network.folder.path()))
    }

    pub fn delete(self) -> Result<()> {
        self.network.call("DEL", &self.netns)
    }
}
