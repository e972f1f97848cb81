//! What is blocked, for whom, and by which path.

mod adblock;
mod servers;

use anyhow::Result;
use lab::{Client, Daemon, Family, Mount, ResponseCode, Signal, wait_until};
use serde_json::json;

use super::{Files, origin, question, summary};
use crate::restarts::under_load;
use crate::site::Site;

const ADS: &str = "[[list]]\nname = 'ads'\nsource = 'DIR/ads'\n";

#[test]
fn the_kernel_blocks_new_names_through_a_kill_and_a_start_without_the_file() -> Result<()> {
    let (files, pins) = (Files::new(&[("ads", "||ads.test^")])?, Mount::bpf()?);
    let shape = |launch: lab::Launch, link: &lab::Link| {
        let launch = launch
            .through(&pins.wrapper())
            .set("xdp.keep-attached", true)
            .set("xdp.pin-dir", pins.inside("xdpdns"));
        files.shape(launch, link, ADS)
    };
    let mut site = Site::new(origin, shape)?;
    assert_eq!(site.way_of("a.b.c.ADS.test")?, "xdp blocked");
    wait_until("the copy", || Ok(files.path("copies/ads.list").exists()))?;
    std::fs::remove_file(files.path("ads"))?;
    let client = site.udp(Family::V6)?;
    let ask = |number| {
        assert_eq!(
            client
                .ask(&question(&format!("n{number}.ads.test")))?
                .code(),
            ResponseCode::NXDomain
        );
        Ok(())
    };
    under_load(ask, |more| {
        site.daemon.process.signal(Signal::SIGKILL)?;
        site.daemon.process.wait()?;
        more()?;
        site.daemon = shape(
            Daemon::launch(&site.link.server.netns, site.upstream.address()),
            &site.link,
        )
        .start()?;
        more()
    })?;
    assert!(site.blocks("ads.test")? && site.upstream.seen().is_empty());
    let list = site.list("ads")?;
    assert_eq!(
        (&list["rules"], &list["failing"]),
        (&json!(1), &json!(true)),
        "{list}"
    );
    Ok(())
}

#[test]
fn a_change_applies_to_cached_answers_at_once_and_keeps_the_cache() -> Result<()> {
    let files = Files::new(&[("ads", "always.test")])?;
    let site = files.site(ADS)?;
    let names = ["www.test", "to-to-www.test", "other.test"];
    let ways = || {
        names
            .iter()
            .map(|name| site.way_of(name))
            .collect::<Result<Vec<_>>>()
    };
    assert_eq!(ways()?, ["daemon miss"; 3]);
    files.write("ads", "always.test\nwww.test")?;
    site.cli("lists refresh ads")?;
    assert_eq!(ways()?, ["xdp blocked", "xdp blocked", "xdp hit"]);
    assert!(site.blocks(names[0])? && site.blocks(names[1])?);
    // A file is also followed by itself.
    files.write("ads", "always.test\n# www.test")?;
    wait_until("the file to be read", || {
        Ok(site.list("ads")?["age_seconds"].is_number() && site.list("ads")?["rules"] == 1)
    })?;
    wait_until("the cache to follow", || {
        Ok(site.way_of(names[1])? == "xdp hit")
    })?;
    assert_eq!(ways()?, ["xdp hit"; 3]);
    assert_eq!(site.upstream.seen().len(), 3);
    Ok(())
}

#[test]
fn there_is_no_moment_without_rules_while_lists_change() -> Result<()> {
    let files = Files::new(&[("ads", "*.ads.test"), ("more", "x.test")])?;
    let site = files.site(&format!(
        "{ADS}[[list]]\nname = 'more'\nsource = 'DIR/more'"
    ))?;
    let clients = [site.udp(Family::V4)?, site.tcp(Family::V4)?];
    let ask = |number: usize| {
        for (name, expected) in [
            (&format!("n{number}.ads.test")[..], "NXDomain"),
            ("to-ads.test", "NXDomain"),
            ("www.test", "NoError 192.0.2.1"),
        ] {
            assert_eq!(
                summary(&clients[number % 2].ask(&question(name))?),
                expected,
                "{name}"
            );
        }
        Ok(())
    };
    under_load(ask, |more| {
        for round in 0..6 {
            let filler =
                String::from_iter((0..round * 5000).map(|number| format!("f{number}.test\n")));
            files.write(
                ["ads", "more"][round % 2],
                &(filler + ["*.ads.test", "x.test"][round % 2]),
            )?;
            site.cli("lists refresh")?;
            more()?;
        }
        Ok(())
    })?;
    assert_eq!(site.upstream.seen().len(), 2);
    Ok(())
}

#[test]
fn a_list_applies_to_its_clients_only_though_all_share_the_cache() -> Result<()> {
    let files = Files::new(&[("ads", "games.test")])?;
    let site = files.site(&format!("{ADS}clients = ['10.53.0.128/25']"))?;
    let (end, child) = (&site.link.client, [10, 53, 0, 200].into());
    end.add_address(child)?;
    let clients = [
        site.udp(Family::V4)?,
        Client::udp_from(&end.netns, child, site.link.server.dns(Family::V4))?,
    ];
    for (name, expected) in [
        (
            "games.test",
            ["daemon miss", "xdp blocked", "xdp hit", "xdp blocked"],
        ),
        (
            "to-games.test",
            [
                "daemon miss",
                "daemon blocked",
                "daemon hit",
                "daemon blocked",
            ],
        ),
    ] {
        for (client, way) in clients.iter().cycle().zip(expected) {
            assert_eq!(site.counted(client, &question(name))?.1, way, "{name}");
        }
    }
    assert_eq!(site.list("ads")?["blocked"], 4);
    assert_eq!(
        site.daemon
            .metrics()?
            .sum("xdpdns_list_blocked_total", &[("list", "ads")]),
        4
    );
    assert_eq!(site.daemon.json("explain games.test")?["outcome"], "hit");
    assert_eq!(
        site.daemon
            .json("explain games.test --client 10.53.0.200")?["outcome"],
        "blocked"
    );
    Ok(())
}

#[test]
fn a_pause_lifts_every_block_and_ends_by_itself() -> Result<()> {
    let site = Files::new(&[])?.site("filter.block = ['ads.test']")?;
    let blocked =
        || Ok::<_, anyhow::Error>([site.blocks("ads.test")?, site.blocks("to-ads.test")?]);
    assert_eq!(blocked()?, [true; 2]);
    site.cli("filter pause 1h")?;
    assert_eq!(blocked()?, [false; 2]);
    assert!(
        site.cli("explain ads.test")?
            .contains("but the filter is paused")
    );
    site.cli("filter resume")?;
    assert_eq!(blocked()?, [true; 2]);
    site.cli("filter pause 1s")?;
    wait_until("the pause to end", || {
        Ok(site.way_of("ads.test")? == "xdp blocked")
    })?;
    assert_eq!(blocked()?, [true; 2]);
    assert!(
        site.daemon
            .cli("filter pause 8d")?
            .stderr
            .contains("at most 7d")
    );
    Ok(())
}

#[test]
fn explain_names_the_rule_its_list_and_the_alias_that_met_it() -> Result<()> {
    let files = Files::new(&[("ads", "||ads.test^\nbad line")])?;
    let site = files.site(ADS)?;
    site.cli("config set filter.allow=shop.ads.test")?;
    assert!(site.blocks("to-ads.test")? && !site.blocks("a.shop.ads.test")?);
    for (query, words) in [
        (
            "to-ads.test",
            "block for ads.test. and all below it, in list ads, through the alias ads.test.",
        ),
        (
            "a.shop.ads.test",
            "allow for shop.ads.test. and all below it, in list filter",
        ),
        ("a.shop.ads.test", "192.0.2.1"),
        ("new.test --type AAAA", "127.0.0.1:5300"),
        ("new.test --client 192.0.2.9", "refused: REFUSED"),
        ("localhost", "local: NOERROR"),
    ] {
        let text = site.cli(&format!("explain {query}"))?;
        assert!(text.contains(words), "{text}");
    }
    assert_eq!(site.upstream.seen().len(), 2);
    assert!(
        site.cli("lists")?.contains("bad line") && site.cli("stats")?.contains("BLOCKED BY LIST")
    );
    Ok(())
}

#[test]
fn private_addresses_come_only_from_local_data_zones_and_allowed_names() -> Result<()> {
    let config = "local.records = ['nas.test. A 192.168.1.9', 'private.lan.test. A 192.168.1.8']\nfilter.allow = ['private-ok.test']\n\
        [[zone]]\nname = 'corp.test'\nservers = ['127.0.0.1:5300']";
    let site = Files::new(&[])?.site(config)?;
    assert!(!site.blocks("private.test")?);
    site.cli("config set filter.rebinding=true")?;
    for (name, is_blocked) in [
        ("private.test", true),
        ("to-private2.test", true),
        ("to-private.lan.test", true),
        ("www.test", false),
        ("private.corp.test", false),
        ("private-ok.test", false),
    ] {
        assert_eq!(site.blocks(name)?, is_blocked, "{name}");
    }
    assert_eq!(
        summary(&site.ask(&question("nas.test"))?),
        "NoError 192.168.1.9"
    );
    Ok(())
}
