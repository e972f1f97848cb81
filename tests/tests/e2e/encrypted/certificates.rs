//! The server's certificate.

use std::fs;

use anyhow::Result;
use lab::{Query, wait_until};

use super::{Over, Secure};
use crate::site::answering;

#[test]
fn the_operator_is_warned_before_and_after_it_expires() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let (daemon, keys) = (&secure.site.daemon, &secure.keys);
    let expect_hours_left = |hours: i64| {
        wait_until("the metric", || {
            let expiry =
                (daemon.metrics()?).sum("xdpdns_certificate_expiry_timestamp_seconds", &[]);
            let now = std::time::UNIX_EPOCH.elapsed()?.as_secs();
            Ok((expiry as i64 - now as i64 - hours * 3600).abs() < 600)
        })
    };
    expect_hours_left(48)?;
    assert_eq!(daemon.json("status")?["warnings"], serde_json::json!([]));

    for (hours, words) in [
        (-2000..13 * 24, "tls.certificate expires within 13 days"),
        (-48..-1, "tls.certificate expired at"),
        (5..48, "tls.certificate is not valid before"),
    ] {
        keys.authority.redate(&keys.served, hours.clone())?;
        daemon.expect_warning("certificate", words)?;
        daemon.expect_logged(words)?;
        expect_hours_left(hours.end.into())?;
        let (file, key) = (keys.served.file(), keys.served.key_file());
        let checked = daemon.cli(&format!(
            "check --upstream 127.0.0.1:5300 --set tls.listen=127.0.0.1 --set tls.certificate={} --set tls.key={}",
            file.display(),
            key.display()
        ))?;
        assert!(
            checked.status.success() && checked.stderr.contains(words),
            "{checked:?}"
        );
    }
    keys.authority.redate(&keys.served, -1..2000)?;
    daemon.expect_no_warning("certificate")
}

#[test]
fn a_renewal_that_cannot_be_used_shows_in_status_and_the_old_certificate_serves() -> Result<()> {
    let secure = Secure::new(answering, "")?;
    let (daemon, file) = (&secure.site.daemon, secure.keys.served.file());
    let good = fs::read(&file)?;
    fs::write(&file, "renewal failed")?;
    daemon.expect_warning("files", "has changed, and is not used")?;
    secure.client(Over::Tls)?.ask(&Query::a("a.test"))?;
    assert!(!daemon.cli("reload")?.status.success());
    daemon.expect_warning("reload", "the last reload failed")?;

    fs::write(&file, good)?;
    daemon.expect_no_warning("files")?;
    secure.site.cli("reload")?;
    daemon.expect_no_warning("reload")
}
