//! The limit on the rules of all lists, which is lowered to [`LIMIT`] here, and the order of refreshes.

use std::path::PathBuf;

use std::{fs, ops::Range};

use resolver_common::key::scramble;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::*;
use crate::{
    config::ListConfig,
    connections::Connections,
    policy::{Client, Maps, Resolver, Rules},
    wire::{Transport, with_length},
};

const LIMIT: usize = 10;
const NO_ROOM: &str = "the lists together would have more than 10 rules";

fn names(numbers: Range<u32>) -> String {
    numbers.map(|number| format!("n{number}.test\n")).collect()
}

fn list(name: &str, source: &str) -> ListConfig {
    ListConfig::new(name.parse().unwrap(), source.parse().unwrap())
}

/// Has the lists' files, and is the state folder too.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn copy_of(&self, name: &str) -> PathBuf {
        self.0.path().join(format!("{name}.list"))
    }

    /// A list with a copy as the first release with lists wrote it. Its source is never asked.
    fn saved(&self, name: &str, numbers: Range<u32>) -> ListConfig {
        let source = "https://127.0.0.1:1/";
        let header = format!(
            r#"{{"version":1,"source":"{source}","etag":null,"last_modified":null,"soa":null}}"#
        );
        fs::write(self.copy_of(name), header + "\n" + &names(numbers)).unwrap();
        list(name, source)
    }

    fn file(&self, name: &str, numbers: Range<u32>) -> ListConfig {
        let path = self.0.path().join(name);
        fs::write(&path, names(numbers)).unwrap();
        list(name, path.to_str().unwrap())
    }

    fn config(&self, lists: &[ListConfig]) -> Config {
        let mut config = Config::default();
        config.upstream.servers = vec!["127.0.0.1:1".parse().unwrap()];
        (config.lists, config.filter.state_dir) = (lists.into(), self.0.path().into());
        config
    }

    async fn start(&self, lists: &[ListConfig]) -> Arc<Filtering> {
        let seed = Seed {
            kind: scramble(7),
            name: std::array::from_fn(|index| scramble(index as u64 + 8)),
        };
        let config = self.config(lists);
        let engine = Engine::start(
            Resolver::new(Rules::new(&config).unwrap(), Maps::private(seed).unwrap()),
            Upstreams::new(&config, None).unwrap(),
            Connections::new(Config::default().clients),
        );
        let filtering = Filtering::with_limit(engine, seed, None, LIMIT);
        filtering.configure(Some(&config)).await.unwrap();
        filtering.copy_files().await;
        filtering
    }
}

/// Each list's rules in force, with `!` if it is failing for lack of room.
fn rules(filtering: &Arc<Filtering>) -> String {
    let shown = filtering.stats().lists.into_iter().map(|list| {
        let error = list.last_error.unwrap_or_default();
        assert_eq!(list.failing, error.contains(NO_ROOM), "{error}");
        format!("{}{}", list.rules, if list.failing { "!" } else { "" })
    });
    Vec::from_iter(shown).join(" ")
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn copies_that_overlap_all_fit_however_many_rules_they_add_up_to() {
    let folder = Folder::new();
    let copy = |number: u32| folder.saved(&format!("l{number}"), number % 3..number % 3 + 8);
    let filtering = folder.start(&Vec::from_iter((0..62).map(copy))).await;
    assert_eq!(rules(&filtering), ["8"; 62].join(" "));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_start_takes_each_copy_that_fits_in_the_order_of_the_configuration() {
    let folder = Folder::new();
    let lists = [
        folder.saved("a", 0..6),
        folder.saved("b", 10..15),
        folder.saved("c", 4..10),
        folder.saved("d", 20..21),
        folder.saved("e", 0..10),
    ];
    for _ in 0..2 {
        assert_eq!(rules(&folder.start(&lists).await), "6 0! 6 0! 10");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_reload_leaves_out_what_does_not_fit_and_takes_it_once_there_is_room() {
    let folder = Folder::new();
    let [a, b, c] = [
        folder.saved("a", 0..8),
        folder.saved("b", 10..15),
        folder.file("c", 20..25),
    ];
    let filtering = folder.start(std::slice::from_ref(&a)).await;
    let all = folder.config(&[b.clone(), c.clone(), a]);
    filtering.configure(Some(&all)).await.unwrap();
    assert_eq!(rules(&filtering), "0! 0! 8");
    let fewer = folder.config(&[b, c]);
    filtering.configure(Some(&fewer)).await.unwrap();
    assert_eq!(rules(&filtering), "5 5");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_file_that_outgrows_the_room_keeps_its_rules_and_its_copy_through_a_restart() {
    let folder = Folder::new();
    let lists = [folder.file("a", 0..5), folder.file("b", 10..13)];
    let filtering = folder.start(&lists).await;
    folder.file("a", 0..6);
    folder.file("b", 10..19);
    let error = filtering.refresh(None).await.unwrap_err().to_string();
    assert!(error.starts_with(&format!("list b: {NO_ROOM}")), "{error}");
    assert_eq!(rules(&filtering), "6 3!");
    filtering.copy_files().await;
    assert_eq!(rules(&folder.start(&lists).await), "6 3!");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn one_list_can_take_the_room_that_another_gives_up_in_the_same_refresh() {
    let folder = Folder::new();
    let lists = [folder.file("a", 0..2), folder.file("b", 10..18)];
    let filtering = folder.start(&lists).await;
    folder.file("a", 0..8);
    folder.file("b", 10..12);
    filtering.refresh(None).await.unwrap();
    assert_eq!(rules(&filtering), "8 2");
}

/// Serves one AXFR of the zone `rpz`, which blocks `x.test`.
async fn transfer(mut stream: TcpStream) {
    let mut message = vec![0; stream.read_u16().await.unwrap().into()];
    stream.read_exact(&mut message).await.unwrap();
    let record = |owner: &[u8], kind, data: &[u8]| {
        [owner, &[0, kind, 0, 1, 0, 0, 0, 60], &with_length(data)].concat()
    };
    let soa = record(b"\x03rpz\0", 6, &[&[0; 2][..], &[1; 20]].concat());
    let rule = record(b"\x01x\x04test\x03rpz\0", 5, &[0]);
    // It is an authoritative response, with three answers.
    (message[2], message[7]) = (0x84, 3);
    message.extend([&soa[..], &rule, &soa].concat());
    stream.write_all(&with_length(&message)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_fetched_list_is_saved_only_once_it_is_in_force() {
    let (folder, primary) = (
        Folder::new(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let source = format!("axfr://{}/rpz", primary.local_addr().unwrap());
    let lists = [folder.file("a", 0..10), list("zone", &source)];
    let filtering = folder.start(&lists).await;
    for (others, expected, fits) in [(0..10, "10 0!", false), (0..9, "9 1", true)] {
        folder.file("a", others);
        filtering.refresh(Some("a")).await.unwrap();
        let (result, ()) = tokio::join!(filtering.refresh(Some("zone")), async {
            transfer(primary.accept().await.unwrap().0).await
        });
        assert_eq!(rules(&filtering), expected);
        assert_eq!([result.is_ok(), folder.copy_of("zone").exists()], [fits; 2]);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn notifies_during_a_transfer_start_one_more_after_it() {
    let (folder, primary) = (
        Folder::new(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let address = primary.local_addr().unwrap();
    let filtering = folder
        .start(&[list("zone", &format!("axfr://{address}/rpz"))])
        .await;
    let notify = || {
        let client = Client {
            address,
            transport: Transport::Udp,
        };
        let message = b"\0\0\x24\0\0\x01\0\0\0\0\0\0\x03rpz\0\0\x06\0\x01";
        (filtering.engine).with(|resolver, now| {
            resolver.query(now, client, message, || unreachable!(), &mut Vec::new())
        });
    };
    let asked_within = async |seconds| {
        Some(
            timeout(Duration::from_secs(seconds), primary.accept())
                .await
                .ok()?
                .unwrap()
                .0,
        )
    };
    notify();
    let first = asked_within(30).await.unwrap();
    (0..1000).for_each(|_| notify());
    transfer(first).await;
    drop(asked_within(30).await.unwrap());
    assert!(asked_within(3).await.is_none());
    assert_eq!(filtering.stats().lists[0].rules, 1);
}
