//! Adblock's syntax, and what the operator is told about it.

use lab::{Query, RecordType};

use super::*;

#[test]
fn androids_probe_is_spared_while_the_kernel_blocks_its_neighbours() -> Result<()> {
    let files = Files::new(&[("ads", "||metric.gstatic.com^\n@@-ds.metric.gstatic.com^|")])?;
    let site = files.site(ADS)?;
    let probe = "5f3a9c1e-dnsotls-ds.metric.gstatic.com";
    assert_eq!(
        [site.way_of(probe)?, site.way_of(probe)?],
        ["daemon miss", "xdp hit"]
    );
    assert!(!site.blocks(probe)?);
    assert_eq!(site.way_of("p4-v6exp.metric.gstatic.com")?, "xdp blocked");
    let text = site.cli(&format!("explain https://{probe}/generate_204?x=1"))?;
    assert!(
        text.contains("allow for the pattern @@-ds.metric.gstatic.com^|, in list ads"),
        "{text}"
    );
    Ok(())
}

#[test]
fn patterns_and_addresses_apply_to_cached_answers_and_aliases_until_a_pause() -> Result<()> {
    let files = Files::new(&[("ads", "always.test")])?;
    let site = files.site(ADS)?;
    let names = ["pixel7.test", "to-pixel8.test", "bad.test", "private.test"];
    let blocked = || {
        names
            .iter()
            .map(|name| site.blocks(name))
            .collect::<Result<Vec<_>>>()
    };
    assert_eq!(blocked()?, [false; 4]);
    for (rules, expected) in [
        ("||pixel*.test^\n||203.0.113.66^\n||192.168.", [true; 4]),
        (
            "/^pixel7/\n/^203\\.0\\.113\\.6\\d$/\n||168.1.",
            [true, false, true, false],
        ),
        (
            "||pixel*.test^$dnstype=~CNAME\n203.0.113.66\n||192.168.\n@@||192.168.1.1^",
            [true, false, true, false],
        ),
    ] {
        files.write("ads", rules)?;
        site.cli("lists refresh ads")?;
        assert_eq!(blocked()?, expected, "{rules}");
    }
    let text = site.cli("explain bad.test")?;
    assert!(
        text.contains("block for answers with an address in 203.0.113.66/32"),
        "{text}"
    );
    site.cli("filter pause 1h")?;
    assert_eq!(blocked()?, [false; 4]);
    assert_eq!(site.upstream.seen().len(), names.len());
    Ok(())
}

#[test]
fn a_rule_for_one_type_leaves_the_others_in_the_kernel() -> Result<()> {
    let files = Files::new(&[("ads", "$dnstype=AAAA,denyallow=v6.test")])?;
    let site = files.site(ADS)?;
    for (name, code) in [
        ("www.test", ResponseCode::NXDomain),
        ("v6.test", ResponseCode::NoError),
    ] {
        assert_eq!(site.ask(&Query::new(name, RecordType::AAAA))?.code(), code);
        assert_eq!(
            [site.way_of(name)?, site.way_of(name)?],
            ["daemon miss", "xdp hit"]
        );
    }
    Ok(())
}

#[test]
fn check_and_explain_point_out_a_block_that_an_exception_overrules() -> Result<()> {
    let files = Files::new(&[("ads", "||ads.test^\n@@||shop.test^")])?;
    let site = files.site(&format!(
        "filter.block = ['shop.test', 'other.test']\n{ADS}"
    ))?;
    let check = format!(
        "check --upstream 127.0.0.1:5300 --config {}",
        site.daemon.config_file().display()
    );
    let advice = "write \"shop.test$important\"";
    assert!(!site.blocks("shop.test")?);
    for text in [
        site.cli("explain www.shop.test")?,
        site.daemon.cli(&check)?.stderr,
    ] {
        assert!(
            ["has no effect", "list ads", advice]
                .iter()
                .all(|words| text.contains(words)),
            "{text}"
        );
        assert!(!text.contains("other.test"), "{text}");
    }
    let important = "filter.block=shop.test$important";
    let checked = site.daemon.cli(&format!("{check} --set {important}"))?;
    assert!(
        checked.status.success() && !checked.stderr.contains("no effect"),
        "{checked:?}"
    );
    site.cli(&format!("config set {important}"))?;
    assert_eq!(site.way_of("shop.test")?, "xdp blocked");
    assert!(
        site.cli("explain shop.test")?
            .contains("important block for shop.test.")
    );
    site.cli("config set filter.allow=shop.test")?;
    let text = site.cli("explain shop.test")?;
    assert!(
        !site.blocks("shop.test")? && text.contains("has no effect") && !text.contains(advice),
        "{text}"
    );
    Ok(())
}

#[test]
fn a_zones_local_data_is_a_rewrite_that_counts_as_blocked() -> Result<()> {
    let zone = "data.test A 192.0.2.80\nalias.test CNAME www.test.\ngone.test CNAME .";
    let files = Files::new(&[("ads", &format!("$TTL 60\n{zone}"))])?;
    let (site, forged, blocked) = (files.site(ADS)?, 4, 15);
    for (name, error) in [
        ("data.test", forged),
        ("alias.test", forged),
        ("gone.test", blocked),
    ] {
        let (reply, way) = site.counted(&site.udp(Family::V4)?, &question(name))?;
        assert!(
            reply.extended_error() == Some(error) && way.ends_with("blocked"),
            "{name}"
        );
        let text = site.cli(&format!("explain {name}"))?;
        assert_eq!(
            text.contains("rewrite for") && text.contains("rewritten: "),
            error == forged,
            "{text}"
        );
    }
    Ok(())
}
