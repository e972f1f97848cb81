//! The image under a real container runtime, started as the kubelet would start it from the manifests.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use k8s_openapi::api::core::v1::{Container, Probe, Volume};
use lab::{
    Client, Mount, Netns, Process, Query, RecordType, Signal, Transport, Upstream, wait_until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::manifests::Manifests;
use super::pod::Network;
use super::{ADDRESS, OUTSIDE, SERVICE, cluster_dns, resolver};
use crate::package::{make_packages, printed};

struct Kubelet {
    manifests: Manifests,
    node: Netns,
    pins: Mount,
    folder: TempDir,
}

impl Kubelet {
    fn new(node: &Netns) -> Result<Self> {
        let (folder, [.., image]) = make_packages()?;
        let kubelet = Self {
            manifests: Manifests::new()?,
            node: node.clone(),
            pins: Mount::bpf()?,
            folder,
        };
        fs::create_dir(kubelet.path("image"))?;
        printed(
            Command::new("tar")
                .arg("-xf")
                .arg(image)
                .arg("-C")
                .arg(kubelet.path("image")),
        )?;
        // This checks every digest and size.
        let unpack = [
            "unpack",
            "--image",
            concat!("image:", env!("CARGO_PKG_VERSION")),
            "bundle",
        ];
        printed(
            Command::new("umoci")
                .args(unpack)
                .current_dir(&kubelet.folder),
        )?;
        fs::rename(
            kubelet.path("bundle/config.json"),
            kubelet.path("defaults.json"),
        )?;
        fs::write(kubelet.path("resolv.conf"), "nameserver 127.0.0.53\n")?;
        kubelet.project_config(0, &kubelet.manifests.config)?;
        Ok(kubelet)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A ConfigMap's volume changes by an atomic swap of the link `..data`.
    fn project_config(&self, version: u32, text: &str) -> Result<()> {
        let (volume, folder) = (self.path("config"), format!("..{version}"));
        fs::create_dir_all(volume.join(&folder))?;
        fs::write(volume.join(&folder).join("xdpdns.toml"), text)?;
        symlink(folder, volume.join("..data_tmp"))?;
        fs::rename(volume.join("..data_tmp"), volume.join("..data"))?;
        if version == 0 {
            symlink("..data/xdpdns.toml", volume.join("xdpdns.toml"))?;
        }
        Ok(())
    }

    fn source_of(&self, volume: &Volume) -> Result<PathBuf> {
        match volume
            .host_path
            .as_ref()
            .map(|host| (host.path.as_str(), host.type_.as_deref()))
        {
            Some(("/sys/fs/bpf", _)) => return Ok(self.pins.inside("").into()),
            Some((_, Some("DirectoryOrCreate"))) | None => {}
            Some((path, _)) => bail!("a node may lack {path}"),
        }
        fs::create_dir_all(self.path(&volume.name))?;
        Ok(self.path(&volume.name))
    }

    fn specification(&self, container: &Container) -> Result<Value> {
        let pod = &self.manifests.pod;
        let mut spec: Value = serde_json::from_slice(&fs::read(self.path("defaults.json"))?)?;
        assert_eq!(
            (pod.host_network, pod.dns_policy.as_deref()),
            (Some(true), Some("Default"))
        );
        let security = container
            .security_context
            .as_ref()
            .context("no security context")?;
        let capabilities = security.capabilities.clone().unwrap_or_default();
        assert_eq!(capabilities.drop.unwrap_or_default(), ["ALL"]);
        let added = Vec::from_iter(
            capabilities
                .add
                .iter()
                .flatten()
                .map(|name| format!("CAP_{name}")),
        );
        let entry_point = spec["process"]["args"][0].clone();
        let arguments = container
            .args
            .iter()
            .flatten()
            .map(|argument| json!(argument));
        spec["process"]["args"] = [entry_point].into_iter().chain(arguments).collect();
        spec["process"]["terminal"] = json!(false);
        spec["process"]["rlimits"] = json!([]);
        spec["process"]["capabilities"] =
            json!({ "bounding": added, "effective": added, "permitted": added });
        spec["process"]["noNewPrivileges"] =
            json!(security.allow_privilege_escalation == Some(false));
        spec["root"]["readonly"] = json!(security.read_only_root_filesystem == Some(true));
        spec["linux"]["namespaces"] =
            json!([{ "type": "mount" }, { "type": "pid" }, { "type": "uts" }, { "type": "ipc" }]);
        spec["linux"]["resources"] = json!({});

        let bind = |source: &Path, destination: &str, is_read_only| {
            let options = ["rbind", if is_read_only { "ro" } else { "rw" }];
            json!({ "type": "bind", "source": source, "destination": destination, "options": options })
        };
        let mounts = spec["mounts"].as_array_mut().context("no mounts")?;
        mounts.retain(|mount| mount["type"] != "cgroup");
        mounts.push(bind(&self.path("resolv.conf"), "/etc/resolv.conf", true));
        for mount in container.volume_mounts.iter().flatten() {
            let volume = pod
                .volumes
                .iter()
                .flatten()
                .find(|volume| volume.name == mount.name);
            let source = self.source_of(volume.context("no such volume")?)?;
            mounts.push(bind(
                &source,
                &mount.mount_path,
                mount.read_only == Some(true),
            ));
        }
        Ok(spec)
    }

    fn crun(&self, arguments: &[&str]) -> Command {
        // crun refuses a host that mixes both versions of cgroups, and needs neither here.
        const SCRIPT: &str = "mount -t cgroup2 none /sys/fs/cgroup; exec \"$@\"";
        let mut crun = self.node.command("env");
        crun.args(self.pins.wrapper().split(' '))
            .args(["unshare", "--mount", "sh", "-c", SCRIPT, "sh"]);
        crun.args(["crun", "--cgroup-manager=disabled", "--root"])
            .arg(self.path("crun"));
        crun.args(arguments);
        crun
    }

    fn run(&self, container: &Container) -> Result<Command> {
        fs::write(
            self.path("bundle/config.json"),
            self.specification(container)?.to_string(),
        )?;
        let mut run = self.crun(&["run", "--bundle"]);
        run.arg(self.path("bundle")).arg("xdpdns");
        Ok(run)
    }

    fn passes(&self, probe: Option<&Probe>) -> Result<bool> {
        let container = &self.manifests.pod.containers[0];
        let get = probe
            .and_then(|probe| probe.http_get.as_ref())
            .context("no probe")?;
        let port = container
            .ports
            .iter()
            .flatten()
            .find(|port| json!(port.name) == json!(get.port));
        let (port, path) = (
            port.context("no such port")?.container_port,
            get.path.as_deref(),
        );
        let url = format!(
            "--silent --fail --noproxy * http://127.0.0.1:{port}{}",
            path.unwrap_or("/")
        );
        Ok(self.node.exec("curl", &url).is_ok())
    }

    fn start_pod(&self) -> Result<Running<'_>> {
        let pod = &self.manifests.pod;
        for init in pod.init_containers.iter().flatten() {
            printed(&mut self.run(init)?)?;
        }
        let container = &pod.containers[0];
        let mut running = Running(self, Process::spawn("the container", self.run(container)?)?);
        for probe in [
            &container.startup_probe,
            &container.liveness_probe,
            &container.readiness_probe,
        ] {
            wait_until("a probe to pass", || {
                running
                    .1
                    .ensure_running()
                    .and_then(|()| self.passes(probe.as_ref()))
            })?;
        }
        Ok(running)
    }
}

/// Killing the runtime would leave its container running.
struct Running<'a>(&'a Kubelet, Process);

impl Running<'_> {
    fn stop(mut self, signal: Signal) -> Result<String> {
        printed(
            &mut self
                .0
                .crun(&["kill", "xdpdns", signal.as_str().trim_start_matches("SIG")]),
        )?;
        self.1.wait()?;
        Ok(self.1.log())
    }

    fn cli(&self, arguments: &[&str]) -> Result<String> {
        printed(self.0.crun(&["exec", "xdpdns", "xdpdns"]).args(arguments))
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        drop(printed(&mut self.0.crun(&["kill", "xdpdns", "KILL"])));
    }
}

/// One test, because making the image takes seconds.
#[test]
fn the_image_serves_pods_through_a_new_config_map_a_kill_and_a_rolling_upgrade() -> Result<()> {
    let node = Netns::new()?;
    node.ip("address add 10.96.0.10/32 dev lo")?;
    let cluster = Upstream::start_at(&node, "10.96.0.10:53".parse()?, cluster_dns)?;
    let outside = Upstream::start_at(&node, "127.0.0.53:53".parse()?, resolver)?;
    let (kubelet, network) = (Kubelet::new(&node)?, Network::new(&node, "bridge")?);
    let pod = network.add_pod()?;
    let resolve = || {
        network.resolvers.iter().try_for_each(|resolver| {
            for (name, address) in [SERVICE, OUTSIDE] {
                assert_eq!(pod.resolve(resolver, name, 1, 3)?, address);
            }
            anyhow::Ok(())
        })
    };

    let running = kubelet.start_pod()?;
    resolve()?;
    let reverse = Query::new("80.0.96.10.in-addr.arpa", RecordType::PTR);
    Client::udp(&pod.netns, format!("{ADDRESS}:53").parse()?)?.ask(&reverse)?;
    assert_eq!(cluster.seen_for(&reverse.name).len(), 1);
    assert!(
        cluster
            .seen()
            .iter()
            .all(|request| request.transport() == Transport::Tcp)
    );
    assert!(
        outside
            .seen()
            .iter()
            .all(|request| request.name() == OUTSIDE.0)
    );
    let fetched = || cluster.seen().len() + outside.seen().len();
    let before = fetched();
    assert!(running.cli(&["status"])?.contains("veth*, 1 in tc mode"));

    kubelet.project_config(1, "[cache")?;
    wait_until("a complaint", || {
        Ok(running.1.log().contains("has changed, and is not used"))
    })?;
    kubelet.project_config(2, &kubelet.manifests.config.replace("32MiB", "48MiB"))?;
    wait_until("the new size", || {
        Ok(running
            .cli(&["config", "get", "cache.size"])?
            .contains("48MiB"))
    })?;

    running.stop(Signal::SIGKILL)?;
    resolve()?;
    let log = kubelet.start_pod()?.stop(Signal::SIGTERM)?;
    assert!(
        log.contains("took over veth") && !log.contains("WARN"),
        "{log}"
    );
    assert!(kubelet.path("snapshot/cache").is_file());
    resolve()?;
    let _next = kubelet.start_pod()?;
    resolve()?;
    assert_eq!(fetched(), before);
    Ok(())
}
