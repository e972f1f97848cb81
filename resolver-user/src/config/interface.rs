//! The name of a network interface, or a pattern for several.

use std::fmt::{self, Display};
use std::str::FromStr;

use super::error::{InvalidValue, refuse};

/// A name that Linux could give an interface, which need not exist. In a pattern, `*` stands for any
/// text and `?` for any one character.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceName(String);

impl InterfaceName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_pattern(&self) -> bool {
        self.0.contains(['*', '?'])
    }

    pub fn matches(&self, name: &str) -> bool {
        self.0 == name || self.is_pattern() && wildmatch::WildMatch::new(&self.0).matches(name)
    }
}

impl FromStr for InterfaceName {
    type Err = InvalidValue;

    fn from_str(name: &str) -> Result<Self, InvalidValue> {
        const LONGEST: usize = libc::IFNAMSIZ - 1;
        if name.parse::<std::net::IpAddr>().is_ok() {
            refuse!("expected an interface name such as \"eth0\"; addresses go in `listen`");
        }
        if name.contains(',') {
            refuse!("expected one interface name; give each one separately");
        }
        // The kernel's `dev_valid_name`, and no control characters because the name is printed.
        let forbidden = |c: char| matches!(c, '/' | ':') || c.is_whitespace() || c.is_control();
        if matches!(name, "" | "." | "..")
            || name.replace('*', "").len() > LONGEST
            || name.contains(forbidden)
        {
            refuse!(
                "an interface name has 1 to {LONGEST} bytes and no space, `/` or `:`; `ip link` lists them"
            );
        }
        Ok(Self(name.to_owned()))
    }
}

impl Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
