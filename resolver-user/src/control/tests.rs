use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::Shutdown,
    os::unix::{
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
    path::PathBuf,
    slice,
    sync::Arc,
    time::Duration,
};

use anyhow::anyhow;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::*;
use crate::{
    config::ClientsConfig,
    connections::Connections,
    report::{Flushed, Stats},
};

const TIMEOUT: Duration = Duration::from_secs(30);

struct Scripted;

impl Handler for Scripted {
    fn subscribe(&self, _: Watch) -> tokio::sync::mpsc::UnboundedReceiver<Vec<u8>> {
        let (sender, lines) = tokio::sync::mpsc::unbounded_channel();
        sender.send(MonitorLine::Lost(7).line()).unwrap();
        lines
    }

    async fn handle(&self, request: Request) -> anyhow::Result<Response> {
        match request {
            Request::Stats => Ok(Response::Stats(Stats::sample().into())),
            Request::CacheFlush(_) => Ok(Response::CacheFlush(Flushed { removed: 3 })),
            _ => Err(anyhow!("inner").context("outer")),
        }
    }
}

fn place() -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("control.sock");
    (folder, path)
}

struct Daemon {
    runtime: Runtime,
    path: PathBuf,
    folder: TempDir,
}

impl Daemon {
    fn start() -> Self {
        let (folder, path) = place();
        let runtime = Runtime::new().unwrap();
        runtime.spawn(Listener::bind(&path).unwrap().serve(
            Arc::new(Scripted),
            Connections::new(ClientsConfig::default()),
        ));
        Self {
            runtime,
            path,
            folder,
        }
    }

    fn client(&self) -> Client {
        Client::connect(slice::from_ref(&self.path), TIMEOUT).unwrap()
    }

    /// Sends `input` and closes that direction, as `socat` does.
    fn replies(&self, input: &[u8]) -> Vec<Value> {
        let mut stream = UnixStream::connect(&self.path).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(input).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        BufReader::new(stream)
            .lines()
            .map(|line| serde_json::from_str(&line.unwrap()).unwrap())
            .collect()
    }
}

#[test]
fn results_and_errors_reach_the_client() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let error = client.call::<Value>(&Request::Status).unwrap_err();
    assert_eq!(error.to_string(), "outer: inner");
    assert_eq!(
        client.call::<Stats>(&Request::Stats).unwrap(),
        Stats::sample()
    );
}

#[test]
fn a_bad_line_gets_an_error_and_the_next_is_served() {
    let replies = Daemon::start().replies(b"\xff\r\n\n{\"command\":\"cache_flush\",\"all\":true}");
    assert_eq!(replies[0]["error"]["code"], "bad_request");
    assert_eq!(
        replies[1..],
        [json!({"version": 1, "result": {"removed": 3}})]
    );
}

#[test]
fn a_connection_keeps_its_name_and_a_subscriber_gets_lines() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    let mut rename =
        |name: &str| client.call::<Value>(&Request::ClientSetName { name: name.into() });
    assert!(rename("ours").is_ok() && rename("two\nlines").is_err());
    assert_eq!(
        client.call::<Value>(&Request::ClientGetName).unwrap(),
        json!({"name": "ours"})
    );
    let line = client.subscribe(Watch::default()).unwrap().receive();
    assert!(matches!(line, Ok(MonitorLine::Lost(7))), "{line:?}");
}

#[test]
fn subscribers_leave_room_for_the_operator() {
    let daemon = Daemon::start();
    let held = Vec::from_iter((0..25).map(|_| daemon.client().subscribe(Watch::default())));
    assert_eq!(held.iter().position(Result::is_err), Some(24));
    assert!(daemon.client().call::<Stats>(&Request::Stats).is_ok());
}

#[test]
fn an_overlong_line_is_refused() {
    let replies = Daemon::start().replies(&[b' '; 128 * 1024]);
    assert_eq!(
        replies[0]["error"]["message"],
        "a request may take at most 128KiB"
    );
}

#[test]
fn one_connection_too_many_is_told_why() {
    let daemon = Daemon::start();
    let mut held: Vec<_> = (0..ClientsConfig::default().max_control)
        .map(|_| daemon.client())
        .collect();
    let error = daemon.client().call::<Stats>(&Request::Stats).unwrap_err();
    assert_eq!(
        error.to_string(),
        "too many control connections: clients.max-control is reached"
    );
    assert!(held[0].call::<Stats>(&Request::Stats).is_ok());
}

#[test]
fn the_socket_is_made_with_its_folder_for_owner_and_group_only() {
    let (folder, _) = place();
    let path = folder.path().join("a/b/control.sock");
    let _listener = Listener::bind(&path).unwrap();
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o660
    );
}

#[test]
fn the_socket_lasts_as_long_as_it_is_served() {
    let daemon = Daemon::start();
    daemon.client().call::<Stats>(&Request::Stats).unwrap();
    assert!(daemon.path.exists());
    drop(daemon.runtime);
    assert!(!daemon.path.exists());
}

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let (_folder, path) = place();
    drop(UnixListener::bind(&path).unwrap());
    let _live = Listener::bind(&path).unwrap();
    let error = Listener::bind(&path).unwrap_err().to_string();
    assert!(error.contains("another daemon is listening"), "{error}");
    assert!(UnixStream::connect(&path).is_ok());
}

#[test]
fn a_file_that_is_not_our_socket_is_never_removed() {
    let (_folder, path) = place();
    let listener = Listener::bind(&path).unwrap();
    fs::remove_file(&path).unwrap();
    fs::write(&path, "precious").unwrap();
    drop(listener);
    let error = Listener::bind(&path).unwrap_err().to_string();
    assert!(error.contains("not a socket"), "{error}");
    assert_eq!(fs::read_to_string(&path).unwrap(), "precious");
}

#[test]
fn the_client_tries_each_socket_and_names_them_when_none_answers() {
    let daemon = Daemon::start();
    let [missing, stale] = ["missing", "stale"].map(|name| daemon.folder.path().join(name));
    drop(UnixListener::bind(&stale).unwrap());
    let paths = [missing, stale, daemon.path.clone()];
    assert_eq!(
        Client::connect(&paths, TIMEOUT)
            .unwrap()
            .call::<Stats>(&Request::Stats)
            .unwrap(),
        Stats::sample()
    );
    let error = Client::connect(&paths[..2], TIMEOUT)
        .unwrap_err()
        .to_string();
    let expected = format!("{} or {}", paths[0].display(), paths[1].display());
    assert!(error.contains(&expected), "{error}");
}

#[test]
fn a_silent_daemon_times_out() {
    let (_folder, path) = place();
    let _listener = Listener::bind(&path).unwrap();
    let mut client = Client::connect(&[path], Duration::from_millis(20)).unwrap();
    let error = client.call::<Stats>(&Request::Stats).unwrap_err();
    assert!(matches!(error, ClientError::Timeout(..)), "{error}");
}
