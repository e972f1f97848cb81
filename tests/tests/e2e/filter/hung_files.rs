//! A file that never answers keeps nothing else from working.

use std::fs::{self, File};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use lab::{Link, Mount, Signal, wait_until};

use super::downloads::{Web, page};
use super::{Files, origin, question, summary};
use crate::site::Site;

const HUNG: &str = "does not answer";

/// Covers a folder with a FUSE file system that has no server. Every call on it waits until this is dropped.
struct DeadMount<'a> {
    namespace: &'a Mount,
    folder: String,
    _device: File,
}

fn command_in(namespace: &Mount) -> Command {
    let mut command = Command::new("env");
    command.args(namespace.wrapper().split(' '));
    command
}

impl<'a> DeadMount<'a> {
    fn new(namespace: &'a Mount, files: &Files, folder: &str) -> Result<Self> {
        let folder = files.path(folder).display().to_string();
        let device = File::options().read(true).write(true).open("/dev/fuse");
        let device = device.context("this test needs /dev/fuse")?;
        let mut mount = command_in(namespace);
        mount.args("mount -ic -t fuse -o fd=0,rootmode=40000,user_id=0,group_id=0 dead".split(' '));
        let status = mount.arg(&folder).stdin(device.try_clone()?).status()?;
        ensure!(status.success(), "cannot mount a FUSE file system");
        Ok(Self {
            namespace,
            folder,
            _device: device,
        })
    }
}

impl Drop for DeadMount<'_> {
    fn drop(&mut self) {
        let mut unmount = command_in(self.namespace);
        drop(unmount.args(["umount", "-icl", &self.folder]).status());
    }
}

/// With one worker thread, so that the daemon is deaf if that hangs.
fn start(link: Link, namespace: &Mount, files: &Files, config: &str) -> Result<Site> {
    Site::on(link, origin, |launch, link| {
        (files.shape(launch, link, config))
            .through(&namespace.wrapper())
            .set("process.threads", 1)
    })
}

/// Until `status` has all of `words`, checks that queries and the metrics are answered.
fn serve_until_status_says(site: &Site, words: &[&str]) -> Result<()> {
    wait_until("a warning", || {
        assert!(!site.blocks("www.test")?);
        site.daemon.metrics()?;
        let status = site.cli("status")?;
        Ok(words.iter().all(|words| status.contains(words)))
    })
}

fn far_files() -> Result<Files> {
    let files = Files::new(&[("near", "near.test")])?;
    fs::create_dir(files.path("far"))?;
    files.write("far/ads", "ads.test")?;
    files.write("far/hosts", "192.0.2.10 nas.lan")?;
    Ok(files)
}

const FAR: &str = "local.hosts-files = ['DIR/far/hosts']
    [[list]]\nname = 'far'\nsource = 'DIR/far/ads'
    [[list]]\nname = 'near'\nsource = 'DIR/near'";

#[test]
fn a_list_and_a_hosts_file_on_a_dead_mount_stay_in_force_and_hold_up_nothing() -> Result<()> {
    let (files, namespace) = (far_files()?, Mount::tmpfs(4096)?);
    let site = start(Link::new()?, &namespace, &files, FAR)?;
    let dead = DeadMount::new(&namespace, &files, "far")?;
    serve_until_status_says(&site, &["list far: ", HUNG])?;
    files.write("near", "changed.test")?;
    wait_until("the other file", || {
        Ok(summary(&site.ask(&question("changed.test"))?) == "NXDomain")
    })?;
    assert!(site.blocks("ads.test")?);
    let local = summary(&site.ask(&question("nas.lan"))?);
    assert_eq!(local, "NoError 192.0.2.10");
    for command in ["reload", "lists refresh"] {
        let said = site.daemon.cli(command)?.stderr;
        assert!(said.contains(HUNG), "{said}");
    }

    drop(dead);
    wait_until("the list to be read again", || {
        Ok(site.list("far")?["failing"] == false)
    })
}

#[test]
fn a_dead_state_folder_holds_up_neither_the_start_nor_a_download_nor_the_exit() -> Result<()> {
    let (files, namespace, link) = (Files::new(&[])?, Mount::tmpfs(4096)?, Link::new()?);
    let web = Web::start(&link.server.netns, page("", "ads.test"))?;
    fs::create_dir(files.path("copies"))?;
    let _dead = DeadMount::new(&namespace, &files, "copies")?;
    let mut site = start(link, &namespace, &files, &web.config())?;
    serve_until_status_says(&site, &["saved copy is left out", HUNG])?;
    wait_until("the download", || {
        assert!(!site.blocks("www.test")?);
        Ok(site.list("ads")?["rules"] == 1)
    })?;
    site.daemon.process.signal(Signal::SIGTERM)?;
    assert!(site.daemon.process.wait()?.success());
    Ok(())
}

#[test]
fn a_pipe_in_place_of_a_file_is_refused_until_the_file_is_back() -> Result<()> {
    let (files, namespace) = (far_files()?, Mount::tmpfs(4096)?);
    let config = format!(
        "{FAR}\n[[list]]\nname = 'zone'\nsource = 'axfr://127.0.0.1:1/rpz'\ntsig-key-file = 'DIR/key'"
    );
    let site = start(Link::new()?, &namespace, &files, &config)?;
    for name in ["far/ads", "far/hosts", "key"] {
        files.replace_by_pipe(name)?;
    }
    for (command, file) in [("reload", "hosts"), ("lists refresh zone", "key")] {
        let said = site.daemon.cli(command)?.stderr;
        assert!(said.contains(&format!("{file} is a pipe")), "{said}");
    }
    serve_until_status_says(&site, &["ads is a pipe"])?;
    files.write("far/hosts", "192.0.2.11 nas.lan")?;
    wait_until("the hosts file to be read", || {
        Ok(summary(&site.ask(&question("nas.lan"))?) == "NoError 192.0.2.11")
    })
}
