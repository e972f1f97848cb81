//! The sockets that clients reach, opened and closed as the host's addresses come and go.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    num::NonZeroU32,
    sync::{Arc, Weak},
};

use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::info;

use super::{
    certificate::ServerCertificate,
    engine::Engine,
    transport::{
        quic,
        tcp::{self, Protocol},
        tls::TlsServer,
        udp,
    },
};
use crate::{
    config::UrlPath,
    connections::Handshakes,
    socket::{Listener, Service, UdpSocket, bind_quic, bind_tcp, rebind_udp},
};

pub struct Listeners {
    engine: Arc<Engine>,
    /// The certificate and key for the encrypted listeners.
    pub certificate: Option<Arc<ServerCertificate>>,
    pub handshakes: Arc<Handshakes>,
    https_path: Arc<UrlPath>,
    /// Each with the address that it is bound to, which differs when the configured port is 0.
    open: BTreeMap<Listener, (SocketAddr, DropGuard)>,
    /// Those that are wanted and could not be opened, with the reason.
    failures: BTreeMap<Listener, String>,
    /// A client that waits for its answer keeps its socket, and so the port, after the listener is closed.
    /// If the address comes back meanwhile, that socket is read again.
    udp_sockets: BTreeMap<SocketAddr, Vec<Weak<UdpSocket>>>,
    is_closed: bool,
}

/// Plain DNS has a UDP socket for each of these.
fn worker_threads() -> usize {
    Handle::current().metrics().num_workers()
}

impl Listeners {
    pub fn new(
        engine: Arc<Engine>,
        certificate: Option<ServerCertificate>,
        https_path: UrlPath,
    ) -> Self {
        let threads = NonZeroU32::new(worker_threads() as u32).unwrap_or(NonZeroU32::MIN);
        Self {
            engine,
            handshakes: Handshakes::new(threads).into(),
            certificate: certificate.map(Arc::new),
            https_path: https_path.into(),
            open: BTreeMap::new(),
            failures: BTreeMap::new(),
            udp_sockets: BTreeMap::new(),
            is_closed: false,
        }
    }

    /// The descriptors that `listeners` take.
    pub fn descriptors(listeners: &[Listener]) -> usize {
        listeners
            .iter()
            .map(|listener| 1 + usize::from(listener.service == Service::Dns) * worker_threads())
            .sum()
    }

    pub fn open(&mut self, listener: Listener) -> Result<()> {
        let closed = CancellationToken::new();
        let address = self.start(listener, &closed)?;
        self.open.insert(listener, (address, closed.drop_guard()));
        info!(
            "listening {}",
            Listener {
                address,
                ..listener
            }
        );
        Ok(())
    }

    /// Serves until `closed` fires. Returns the address that was bound.
    fn start(
        &mut self,
        Listener {
            service,
            mut address,
        }: Listener,
        closed: &CancellationToken,
    ) -> Result<SocketAddr> {
        let engine = &self.engine;
        let tls = |protocols| {
            let certificate = self
                .certificate
                .clone()
                .context("there is no certificate")?;
            TlsServer::new(certificate, protocols, self.handshakes.clone())
        };
        let mut sockets = Vec::new();
        let protocol = match service {
            Service::Quic => {
                let listener = quic::Listener::new(bind_quic(address)?, tls(&["doq"])?)?;
                address = listener.address;
                engine
                    .tasks
                    .spawn(listener.serve(engine.clone(), closed.clone()));
                return Ok(address);
            }
            Service::Tls => Protocol::Tls(tls(&["dot"])?),
            Service::Https => Protocol::Https(tls(&["h2", "http/1.1"])?, self.https_path.clone()),
            Service::Dns | Service::Metrics => {
                let kept = self.udp_sockets.get(&address).into_iter().flatten();
                sockets = rebind_udp(
                    address,
                    worker_threads(),
                    kept.filter_map(Weak::upgrade).collect(),
                )?;
                address = sockets[0].local_addr();
                (self.udp_sockets).insert(address, sockets.iter().map(Arc::downgrade).collect());
                Protocol::Dns
            }
        };
        let stream = bind_tcp(address, service)?;
        address = stream.local_addr()?;
        for socket in sockets {
            engine
                .tasks
                .spawn(udp::serve(engine.clone(), socket, closed.clone()));
        }
        engine
            .tasks
            .spawn(tcp::serve(engine.clone(), stream, protocol, closed.clone()));
        Ok(address)
    }

    /// Closes and opens listeners to match `wanted`. The caller must try again while there are
    /// [failures](Self::failures).
    pub fn keep_only(&mut self, wanted: &[Listener]) {
        for (listener, _) in self
            .open
            .extract_if(.., |listener, _| !wanted.contains(listener))
        {
            info!("no longer listening {listener}");
        }
        self.failures.clear();
        for &listener in wanted {
            if !self.open.contains_key(&listener)
                && let Err(error) = self.open(listener)
            {
                self.failures.insert(listener, format!("{error:#}"));
            }
        }
        (self.udp_sockets)
            .retain(|_, sockets| sockets.iter().any(|socket| socket.strong_count() > 0));
    }

    pub fn has_failures(&self) -> bool {
        !self.failures.is_empty()
    }

    /// Why each listener that is wanted is not open.
    pub fn failures(&self) -> impl Iterator<Item = &str> {
        self.failures.values().map(String::as_str)
    }

    /// Stops accepting queries, for good. Queries already received are still answered.
    pub fn close_all(&mut self) {
        self.is_closed = true;
        self.open.clear();
        self.failures.clear();
        self.engine.connections.drain();
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The open listeners, with the addresses that they are actually bound to.
    pub fn all(&self) -> Vec<Listener> {
        self.open
            .iter()
            .map(|(&listener, &(address, _))| Listener {
                address,
                ..listener
            })
            .collect()
    }

    pub fn addresses(&self, service: Service) -> Vec<SocketAddr> {
        self.all()
            .into_iter()
            .filter(|listener| listener.service == service)
            .map(|listener| listener.address)
            .collect()
    }
}
