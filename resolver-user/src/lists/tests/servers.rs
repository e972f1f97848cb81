//! Lines for dnsmasq and Unbound. The tests of the binary compare many more with those servers.

use super::*;

#[test]
fn a_line_that_resolves_a_name_lifts_only_its_own_lists_blocks_above_it() {
    for text in [
        "local=/example/\nserver=/shop.example/#\naddress=/ads.shop.example/#",
        "local-zone: example refuse\nlocal-zone: shop.example always_transparent\nlocal-zone: ads.shop.example deny",
    ] {
        let other = ListConfig::new("other".parse().unwrap(), "other.txt".parse().unwrap());
        let config = Config {
            lists: vec![download(), other],
            ..Config::default()
        };
        Loaded::all(
            &config,
            &[text.as_bytes(), b"*.t.shop.example\n||cart.shop.example^"],
        )
        .expect(
            "a.example x.ads.shop.example t.shop.example cart.shop.example",
            "shop.example www.shop.example",
            text,
        );
        Loaded::all(&config, &[text.as_bytes(), b"||example^"]).expect("shop.example", "", text);
        let allowlist = Loaded::with(
            ListConfig {
                action: ListAction::Allow,
                ..download()
            },
            text,
        );
        assert_eq!(allowlist.action("shop.example"), Some(Action::Allow));
    }
}

#[test]
fn a_redirect_to_a_real_address_is_skipped_with_its_data() {
    let loaded = Loaded::new(
        "local-data: 'nas.example A 192.0.2.1'\nlocal-zone: nas.example redirect\nlocal-zone: ads.example redirect\nlocal-data: 'ads.example A 0.0.0.0'",
    );
    loaded.expect("ads.example x.ads.example", "nas.example x.nas.example", "");
    assert_eq!((loaded.rules(), loaded.summary.skipped_lines), (1, 2));
}

#[test]
fn a_zone_for_some_of_unbounds_clients_is_skipped() {
    let text = "local-zone: a.example deny\nlocal-zone-tag: a.example kids\nview:\nname: kids\nlocal-zone: b.example deny\nserver:\nlocal-zone: c.example deny";
    Loaded::new(text).expect("c.example", "a.example b.example", "");
}
