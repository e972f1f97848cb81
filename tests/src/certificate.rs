//! A certificate authority for one test, made with the `openssl` command.

use std::fs;
use std::net::IpAddr;
use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use anyhow::Result;
use tempfile::TempDir;

use crate::Output;

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

/// A certificate and its key, as PEM files that last as long as any clone.
#[derive(Debug, Clone)]
pub struct Certificate(Arc<TempDir>);

impl Certificate {
    /// A new root that nobody trusts yet.
    pub fn authority() -> Result<Self> {
        Self::create(P256, |openssl| {
            openssl.args(["-subj", "/CN=xdpdns test authority"])
        })
    }

    /// A server's certificate for these names and IP addresses, signed by `self`.
    pub fn issue(&self, hosts: &[&str]) -> Result<Self> {
        self.issue_with_key(hosts, P256)
    }

    /// `key` is the arguments of `openssl req -newkey`, such as `"rsa:4096"`.
    pub fn issue_with_key(&self, hosts: &[&str], key: &str) -> Result<Self> {
        let entry = |host: &&str| match host.parse::<IpAddr>() {
            Ok(address) => format!("IP:{address}"),
            Err(_) => format!("DNS:{host}"),
        };
        let names: Vec<_> = hosts.iter().map(entry).collect();
        Self::create(key, |openssl| {
            openssl.args(["-subj", "/CN=xdpdns test server"]);
            openssl.args(["-addext", "basicConstraints=critical,CA:FALSE"]);
            openssl.args(["-addext", &format!("subjectAltName={}", names.join(","))]);
            openssl.arg("-CA").arg(self.file());
            openssl.arg("-CAkey").arg(self.key_file())
        })
    }

    /// Signs `certificate` anew, in its file, to be valid for these hours from now.
    pub fn redate(&self, certificate: &Self, hours: Range<i32>) -> Result<()> {
        let date = |hours: i32| {
            let mut date = Command::new("date");
            date.args(["-u", "-d", &format!("{hours} hours"), "+%Y%m%d%H%M%SZ"]);
            anyhow::Ok(Output::of(&mut date)?.success()?.trim().to_owned())
        };
        // Only `openssl ca` can set dates in the past, and it wants a database.
        let folder = TempDir::new()?;
        let settings = "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\n\
                        default_md=sha256\npolicy=any\ncopy_extensions=copy\n[any]\ncommonName=supplied\n";
        fs::write(folder.path().join("settings"), settings)?;
        fs::write(folder.path().join("index"), "")?;
        let openssl = |words: String| {
            Output::of(
                Command::new("openssl")
                    .current_dir(&folder)
                    .args(words.split(' ')),
            )?
            .success()
        };
        let (file, key) = (certificate.file(), certificate.key_file());
        openssl(format!(
            "x509 -x509toreq -copy_extensions copy -in {} -key {} -out request",
            file.display(),
            key.display()
        ))?;
        let signed = openssl(format!(
            "ca -batch -notext -config settings -in request -cert {} -keyfile {} -startdate {} -enddate {}",
            self.file().display(),
            self.key_file().display(),
            date(hours.start)?,
            date(hours.end)?
        ))?;
        Ok(fs::write(file, signed)?)
    }

    /// Runs each of `commands` as the arguments of `openssl`. They must leave `certificate.pem` and `key.pem`.
    pub fn made_by(commands: &[&str]) -> Result<Self> {
        let new = Self(TempDir::new()?.into());
        for command in commands {
            let mut openssl = Command::new("openssl");
            Output::of(openssl.current_dir(&*new.0).args(command.split(' ')))?.success()?;
        }
        Ok(new)
    }

    pub fn file(&self) -> PathBuf {
        self.0.path().join("certificate.pem")
    }

    pub fn key_file(&self) -> PathBuf {
        self.0.path().join("key.pem")
    }

    fn create(key: &str, shape: impl FnOnce(&mut Command) -> &mut Command) -> Result<Self> {
        let new = Self(TempDir::new()?.into());
        let mut openssl = Command::new("openssl");
        openssl.args("req -x509 -days 2 -noenc -newkey".split(' '));
        openssl.args(key.split(' '));
        openssl.arg("-out").arg(new.file());
        openssl.arg("-keyout").arg(new.key_file());
        Output::of(shape(&mut openssl))?.success()?;
        Ok(new)
    }
}
