//! `cargo xtask demo`: the real daemon and its XDP program, in a private network.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use lab::{
    Answer, Client, Daemon, Family, Link, Program, Query, Record, RecordType, Request,
    ResponseCode, Signal, Upstream, interrupt,
};

const NAME: &str = "www.example.com";
const TTL: u32 = 300;
/// Like a resolver that has to ask around, and long enough to tell a miss from a hit.
const UPSTREAM_DELAY: Duration = Duration::from_millis(30);
const HITS: u64 = 3;

#[derive(Parser)]
struct Options {
    /// The xdpdns binary
    #[arg(long)]
    daemon: PathBuf,
    /// Stay up until Ctrl-C
    #[arg(long)]
    keep: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    interrupt::catch()?;

    let link = Link::new()?;
    let _receiver = Program::Pass.attach(&link.client)?;
    let upstream = Upstream::start(&link.server.netns, answer)?;
    let mut daemon = Daemon::launch(&link.server.netns, upstream.address())
        .binary(&options.daemon)
        .interface(&link.server.interface)
        .start()?;
    println!(
        "xdpdns serves {} on a veth in a private network. Its upstream takes {UPSTREAM_DELAY:?}.",
        link.server.v4
    );
    let client = Client::udp(&link.client.netns, link.server.dns(Family::V4))?;

    println!("\n1. A miss: the daemon asks the upstream.");
    ask(&client)?;
    daemon.expect_queries("daemon", "miss", 1)?;

    println!("\n2. Hits: the XDP program answers.");
    (0..HITS).try_for_each(|_| ask(&client))?;
    daemon.expect_queries("xdp", "hit", HITS)?;

    println!("\n3. With the daemon stopped by SIGSTOP, the kernel still answers.");
    daemon.process.freeze()?;
    ask(&client)?;
    daemon.process.signal(Signal::SIGCONT)?;

    println!("\n4. The counters, from `xdpdns stats`.\n");
    print!("{}", daemon.cli("stats")?.success()?);
    println!(
        "\nQueries that reached the upstream: {}",
        upstream.seen().len()
    );

    if options.keep {
        print_commands(&options, &link, &daemon);
        while interrupt::check().is_ok() {
            daemon.process.ensure_running()?;
            sleep(Duration::from_millis(100));
        }
    }
    drop(daemon);
    println!("\nDone. The daemon, its XDP program and the network end with this process.");
    Ok(())
}

/// Every name has the same addresses, except those that start with `nx`.
fn answer(request: &Request) {
    let negative = |code| Answer::empty(code).authority(Record::soa(TTL, TTL).owner(""));
    let answer = match request.query.kind {
        _ if request.name().starts_with("nx") => negative(ResponseCode::NXDomain),
        RecordType::A => Answer::a(TTL),
        RecordType::AAAA => Answer::new([Record::address(TTL, [0x2001, 0xdb8, 0, 0, 0, 0, 0, 1])]),
        _ => negative(ResponseCode::NoError),
    };
    request.reply_after(UPSTREAM_DELAY, answer);
}

fn ask(client: &Client) -> Result<()> {
    let query = Query::a(NAME).edns(1232);
    let start = Instant::now();
    let reply = client.ask(&query)?;
    let milliseconds = start.elapsed().as_secs_f64() * 1e3;
    ensure!(!reply.message.answers.is_empty(), "got {}", reply.code());
    for record in &reply.message.answers {
        println!("   {record}   {milliseconds:7.3} ms");
    }
    Ok(())
}

fn print_commands(options: &Options, link: &Link, daemon: &Daemon) {
    println!("\nIn another terminal, try any name (one that starts with `nx` does not exist):\n");
    println!(
        "   sudo nsenter --net={} dig @{} {NAME}",
        link.client.netns.path().display(),
        link.server.v4
    );
    println!(
        "   sudo {} --control {} stats",
        options.daemon.display(),
        daemon.control_socket().display()
    );
    println!("\nCtrl-C ends the demo.");
}
