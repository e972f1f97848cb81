//! How the queries are shared among the servers of a pool.

use anyhow::Result;
use lab::{Client, Daemon, Netns, Query, Request, Upstream, wait_until};

use crate::site::answering;

/// Asks for 40 names one after the other, and returns how many each of two servers got. The first is
/// three times as heavy, and answers as `first` does.
fn shares(load_balance: &str, first: fn(&Request)) -> Result<[usize; 2]> {
    let netns = Netns::new()?;
    let servers = [
        Upstream::start(&netns, first)?,
        Upstream::start_at(&netns, "127.0.0.2:5300".parse()?, answering)?,
    ];
    let [heavy, light] = servers.each_ref().map(Upstream::address);
    let config = format!(
        "listen = ['127.0.0.1:53']\n[upstream]\nservers = ['tcp://{heavy}', 'tcp://{light}']\nload-balance = '{load_balance}'\n\
         weights = {{ 'tcp://{heavy}' = 3 }}\nread-timeout = '1m'\ntotal-timeout = '1m'"
    );
    let daemon = Daemon::launch_with_servers_in(&netns, &config).start()?;
    let client = Client::udp(&netns, "127.0.0.1:53".parse()?)?;
    let seen = || servers.each_ref().map(|server| server.seen().len());
    for number in 0..40 {
        client.send(&Query::a(&format!("n{number}.test")))?;
        wait_until(
            "the query to be sent, and answered by the light server",
            || {
                let [by_heavy, by_light] = seen();
                let waiting = daemon.metrics()?.sum("xdpdns_waiters", &[]);
                Ok(by_heavy + by_light > number && waiting <= by_heavy as u64)
            },
        )?;
    }
    Ok(seen())
}

#[test]
fn servers_get_queries_by_their_weights() -> Result<()> {
    assert_eq!(shares("servers", answering)?, [30, 10]);
    Ok(())
}

#[test]
fn a_server_that_owes_replies_gets_no_more_than_one_that_owes_none() -> Result<()> {
    assert_eq!(shares("least-outstanding", |_| ())?, [1, 39]);
    Ok(())
}
