//! When a certificate is valid, and when to warn of that.

use std::time::Duration;

use rustls::pki_types::CertificateDer;
use x509_cert::der::{DateTime, Decode};

use crate::tls::Certificate;

const DAY: Duration = Duration::from_hours(24);
/// A certificate is warned of for this long before it expires, or for a third of its life if that is less.
const NOTICE: Duration = DAY.saturating_mul(14);

#[derive(Debug)]
pub struct ValidityPeriod {
    /// `None` for the server's own certificate.
    authority: Option<String>,
    not_before: DateTime,
    not_after: DateTime,
}

impl ValidityPeriod {
    /// A root is left out, since clients use their own copy of it.
    pub fn of_chain(chain: &[CertificateDer<'_>]) -> Vec<Self> {
        let period = |(place, der): (usize, &CertificateDer<'_>)| {
            let certificate = Certificate::from_der(der).ok()?;
            let fields = certificate.tbs_certificate();
            (place == 0 || fields.subject() != fields.issuer()).then(|| Self {
                authority: (place > 0).then(|| fields.subject().to_string()),
                not_before: fields.validity().not_before.to_date_time(),
                not_after: fields.validity().not_after.to_date_time(),
            })
        };
        chain.iter().enumerate().filter_map(period).collect()
    }

    /// As the time since 1970.
    pub fn end(&self) -> Duration {
        self.not_after.unix_duration()
    }

    /// The words change once a day, so the log repeats them that often.
    pub fn warning(&self, utc: Duration) -> Option<String> {
        let (start, end) = (
            self.not_before.unix_duration(),
            self.not_after.unix_duration(),
        );
        let fault = match end.checked_sub(utc) {
            None => format!(
                "expired at {}, so clients that check it cannot connect; renew it",
                self.not_after
            ),
            Some(_) if utc < start => format!(
                "is not valid before {}; check this host's clock",
                self.not_before
            ),
            Some(left) if left <= NOTICE.min(end.saturating_sub(start) / 3) => {
                let within = match left.as_secs().div_ceil(DAY.as_secs()) {
                    0 | 1 => "a day".to_owned(),
                    days => format!("{days} days"),
                };
                format!("expires within {within}, at {}; renew it", self.not_after)
            }
            Some(_) => return None,
        };
        Some(match &self.authority {
            None => format!("tls.certificate {fault}"),
            Some(name) => format!("in the chain of tls.certificate, {name:?} {fault}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_starts_14_days_before_the_end_or_a_third_of_the_life() {
        let warning = |life: u32, hour: u64| {
            let at = |day| DateTime::from_unix_duration(DAY * day).unwrap();
            let period = ValidityPeriod {
                authority: None,
                not_before: at(1),
                not_after: at(1 + life),
            };
            period.warning(Duration::from_hours(hour))
        };
        assert_eq!(
            (warning(90, 77 * 24 - 1), warning(6, 5 * 24 - 1)),
            (None, None)
        );
        for (life, hour, words) in [
            (90, 0, "is not valid before 1970-01-02T00:00:00Z"),
            (
                90,
                77 * 24,
                "expires within 14 days, at 1970-04-02T00:00:00Z",
            ),
            (6, 5 * 24, "expires within 2 days"),
            (6, 7 * 24 - 1, "expires within a day"),
            (6, 7 * 24 + 1, "expired at 1970-01-08T00:00:00Z"),
        ] {
            let warning = warning(life, hour).unwrap();
            assert!(warning.contains(words), "{warning}");
        }
    }
}
