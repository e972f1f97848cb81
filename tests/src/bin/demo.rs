//! `cargo xtask demo`: the real daemon and its XDP program, in a private network.

use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use lab::{
    Answer, Client, Daemon, Family, Link, Program, Query, Record, RecordType, Request,
    ResponseCode, Signal, Upstream, interrupt, wait_until,
};

const NAME: &str = "www.example.com";
const TTL: u32 = 300;
/// Like a resolver that has to ask around, and long enough to tell a miss from a hit.
const UPSTREAM_DELAY: Duration = Duration::from_millis(30);
const HITS: u64 = 3;
const BLOCKED: &str = "ads.example.com";
/// The upstream holds back its answer for this name until the storm has passed.
const STORM_NAME: &str = "storm.example.com";
const STORM_CLIENTS: u16 = 10_000;
/// The default of `limits.clients-per-query`.
const WAITERS: u16 = 10;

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
        .set("filter.block", BLOCKED)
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

    println!("\n4. {BLOCKED} is blocked. The kernel answers a name below it that is new to all.");
    let name = format!("banner.eu.{BLOCKED}");
    println!(
        "   {name}: {}. `xdpdns explain` says why:\n",
        client.ask(&Query::a(&name))?.code()
    );
    daemon.expect_queries("xdp", "blocked", 1)?;
    for line in daemon.cli(&format!("explain {name}"))?.success()?.lines() {
        println!("   {line}");
    }

    println!("\n5. A storm: {STORM_CLIENTS} queries for one name, while the upstream is slow.");
    storm(&link, &upstream, &daemon, &client)?;

    println!("\n6. The counters, from `xdpdns stats`.\n");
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

/// Every name has the same addresses, except those that start with `nx`. [`storm`] answers
/// its own question.
fn answer(request: &Request) {
    let negative = |code| Answer::empty(code).authority(Record::soa(TTL, TTL).owner(""));
    let answer = match request.query.kind {
        _ if request.name() == STORM_NAME && request.query.kind == RecordType::TXT => return,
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

fn storm(link: &Link, upstream: &Upstream, daemon: &Daemon, bystander: &Client) -> Result<()> {
    let crowd = Client::udp(&link.client.netns, link.server.dns(Family::V4))?;
    let send = |id| crowd.send(&Query::new(STORM_NAME, RecordType::TXT).id(id));
    // The kernel learns that a fetch is full from the daemon, so the first clients get a head start.
    (0..WAITERS).try_for_each(send)?;
    wait_until("the fetch to start", || {
        let fetches = daemon.cli("fetches")?.success()?;
        Ok(fetches.contains(STORM_NAME))
    })?;
    (WAITERS..STORM_CLIENTS).try_for_each(send)?;

    println!("\n   Other names are still answered:");
    ask(bystander)?;
    println!("\n   `xdpdns fetches` shows who waits:");
    for line in daemon.cli("fetches")?.success()?.lines() {
        println!("   {line}");
    }

    let answer = Answer::new([Record::txt(TTL, b"calm")]);
    upstream.wait_for(STORM_NAME, 0)?;
    // Only the latest attempt may still be listened for.
    for request in upstream.seen_for(STORM_NAME) {
        request.reply(&answer);
    }
    let mut answered = 0;
    while let Some(reply) = crowd.receive_within(Duration::from_millis(300))? {
        answered += u32::from(!reply.message.answers.is_empty());
    }
    ensure!(answered > 0, "no client of the storm got the answer");
    let metrics = daemon.metrics()?;
    println!(
        "\n   Answered: {answered}. Dropped in the kernel: {}. Dropped by the daemon: {}.",
        metrics.queries("xdp", "over_limit"),
        metrics.queries("daemon", "over_limit")
    );
    println!(
        "   The answer came, so clients-per-query has risen to {}.",
        metrics.sum("xdpdns_clients_per_query", &[])
    );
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
