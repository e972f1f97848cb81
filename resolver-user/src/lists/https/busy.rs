//! A source that asks to be left alone for a while.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use hyper::{
    HeaderMap, StatusCode,
    header::{DATE, RETRY_AFTER},
};

/// Quotas are commonly by the day. A longer wait is more likely a mistake, and would freeze the list.
const LONGEST_WAIT: Duration = Duration::from_hours(24);

/// HTTP status 429 or 503 with a `Retry-After` (RFC 9110 §10.2.3, RFC 6585 §4).
#[derive(Debug, thiserror::Error)]
pub struct Busy {
    status: StatusCode,
    asked: Duration,
}

impl Busy {
    pub fn of(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Self> {
        if ![
            StatusCode::TOO_MANY_REQUESTS,
            StatusCode::SERVICE_UNAVAILABLE,
        ]
        .contains(&status)
        {
            return None;
        }
        let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
        let date = |name| httpdate::parse_http_date(text(name)?).ok();
        let seconds = match text(RETRY_AFTER)?.parse::<f64>() {
            // Some rate limiters send a fraction.
            Ok(seconds) => seconds,
            // By the source's own clock, since this host's may be wrong.
            Err(_) => (date(RETRY_AFTER)?
                .duration_since(date(DATE).unwrap_or(now))
                .ok()?)
            .as_secs_f64(),
        };
        let asked = Duration::from_secs(seconds.ceil() as u64);
        (!asked.is_zero()).then_some(Self { status, asked })
    }

    pub fn wait(&self) -> Duration {
        self.asked.min(LONGEST_WAIT)
    }
}

impl fmt::Display for Busy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (status, asked) = (self.status, self.asked.as_secs());
        write!(
            f,
            "HTTP status {status}, whose Retry-After asks for a wait of {asked} s"
        )?;
        match self.asked > LONGEST_WAIT {
            true => write!(f, " (cut to {} s)", LONGEST_WAIT.as_secs()),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: &str = "Sun, 20 Dec 2026 12:00:00 GMT";

    fn wait(status: u16, retry_after: &str, date: Option<&str>) -> Option<u64> {
        let mut headers = HeaderMap::from_iter([(RETRY_AFTER, retry_after.parse().unwrap())]);
        headers.extend(date.map(|date| (DATE, date.parse().unwrap())));
        let now = httpdate::parse_http_date(NOON).unwrap();
        Busy::of(status.try_into().unwrap(), &headers, now).map(|busy| busy.wait().as_secs())
    }

    #[test]
    fn seconds_and_each_form_of_date_give_a_bounded_wait() {
        for (value, expected) in [
            ("120", Some(120)),
            (" 1.5 ", Some(2)),
            ("Sun, 20 Dec 2026 12:10:00 GMT", Some(600)),
            ("Sunday, 20-Dec-26 12:10:00 GMT", Some(600)),
            ("Sun Dec 20 12:10:00 2026", Some(600)),
            ("99999999999999999999999999", Some(86_400)),
            ("Fri, 31 Dec 9999 23:59:59 GMT", Some(86_400)),
            ("Sun, 20 Dec 2026 11:00:00 GMT", None),
            ("0", None),
            ("-5", None),
            ("NaN", None),
            ("soon", None),
        ] {
            let waits = [429, 503, 404].map(|status| wait(status, value, None));
            assert_eq!(waits, [expected, expected, None], "{value}");
        }
    }

    #[test]
    fn a_date_is_read_by_the_sources_clock() {
        let date = Some("Sun, 20 Dec 2026 09:00:00 GMT");
        assert_eq!(wait(503, "Sun, 20 Dec 2026 09:01:00 GMT", date), Some(60));
    }
}
