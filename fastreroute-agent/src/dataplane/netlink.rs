//! The network namespace that holds a switch's ports, which need not be the agent's own.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::pin::Pin;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns};
use rtnetlink::packet_core::NetlinkPayload::{InnerMessage, Overrun};
use rtnetlink::packet_core::{NLM_F_REQUEST, NetlinkMessage};
use rtnetlink::packet_route::RouteNetlinkMessage::{DelLink, GetStats, NewLink, NewStats};
use rtnetlink::packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute, LinkMessage, Stats64,
};
use rtnetlink::packet_route::stats::{StatsAttribute, StatsFilterMask, StatsMessage};
use rtnetlink::{Handle, LinkUnspec, MulticastGroup};
use tokio::task::JoinSet;
use tokio_stream::{Stream, StreamExt};

pub(crate) enum LinkEvent {
    Changed(LinkMessage),
    Deleted(LinkMessage),
    /// The kernel has dropped some events, so the interfaces must be read again.
    Overrun,
}

pub(crate) type LinkEvents = Pin<Box<dyn Stream<Item = LinkEvent> + Send>>;

/// Clones share one netlink connection, which closes with the last of them.
#[derive(Clone)]
pub(crate) struct Namespace {
    file: Option<Arc<File>>,
    pub netlink: Handle,
    _connection: Arc<JoinSet<()>>,
}

impl Namespace {
    /// Opens the namespace that `file` refers to, or else the agent's own.
    pub(crate) fn open(file: Option<File>) -> Result<Self> {
        let (connection, netlink, _) = enter(file.as_ref(), || Ok(rtnetlink::new_connection()?))?;
        let _connection = Arc::new(JoinSet::from_iter([connection]));
        Ok(Self { file: file.map(Arc::new), netlink, _connection })
    }

    /// Opens a process's namespace. A process that cannot be inspected is taken to share the
    /// agent's.
    pub(crate) fn of_process(pid: Option<i32>) -> Result<Self> {
        let own = fs::metadata("/proc/self/ns/net")?.ino();
        let file = pid.and_then(|pid| File::open(format!("/proc/{pid}/ns/net")).ok());
        Self::open(file.filter(|file| file.metadata().is_ok_and(|other| other.ino() != own)))
    }

    /// Opens a second connection to the same namespace.
    pub(crate) fn reopen(&self) -> Result<Self> {
        Self::open(self.file.as_deref().map(File::try_clone).transpose()?)
    }

    /// Runs work that opens a socket, or that finds an interface by name, inside the namespace.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        enter(self.file.as_deref(), work)
    }

    pub(crate) async fn links(&self) -> Result<Vec<LinkMessage>> {
        Ok(self.netlink.link().get().execute().collect::<Result<_, _>>().await?)
    }

    /// Returns the counters of an interface, or `None` if it is gone.
    pub(crate) async fn statistics(&self, index: u32) -> Option<Stats64> {
        let mut message = StatsMessage::default();
        (message.header.ifindex, message.header.filter_mask) = (index, StatsFilterMask::Link64);
        let mut request = NetlinkMessage::from(GetStats(message));
        request.header.flags = NLM_F_REQUEST;
        let answer = self.netlink.clone().request(request).ok()?.next().await?;
        let InnerMessage(NewStats(message)) = answer.payload else { return None };
        message.attributes.into_iter().find_map(|attribute| match attribute {
            StatsAttribute::Link64(statistics) => Some(statistics),
            _ => None,
        })
    }

    pub(crate) fn follow_links(&self) -> Result<LinkEvents> {
        let open = || Ok(rtnetlink::new_multicast_connection(&[MulticastGroup::Link])?);
        let (connection, _, messages) = self.enter(open)?;
        let task = JoinSet::from_iter([connection]);
        Ok(Box::pin(messages.filter_map(move |(message, _)| {
            // The stream owns the connection's task, so that dropping the stream ends it.
            let _ = &task;
            match message.payload {
                InnerMessage(NewLink(link)) => Some(LinkEvent::Changed(link)),
                InnerMessage(DelLink(link)) => Some(LinkEvent::Deleted(link)),
                Overrun(_) => Some(LinkEvent::Overrun),
                _ => None,
            }
        })))
    }

    /// Keeps an interface from getting an IPv6 address. This fails harmlessly if there is no IPv6.
    pub(crate) async fn disable_ipv6(&self, interface: &str) {
        let mode = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let link = LinkUnspec::new_with_name(interface);
        let link = link.append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![mode]));
        _ = self.netlink.link().set(link.build()).execute().await;
    }
}

/// A socket stays in the namespace where it was opened, so only a short-lived thread has to enter.
fn enter<T: Send>(namespace: Option<&File>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let Some(namespace) = namespace else { return work() };
    let runtime = tokio::runtime::Handle::current();
    let inside = || {
        let entered = setns(namespace, CloneFlags::CLONE_NEWNET);
        entered.context("cannot enter the switch's namespace, which needs CAP_SYS_ADMIN")?;
        let _runtime = runtime.enter();
        work()
    };
    let outcome = std::thread::scope(|scope| scope.spawn(inside).join());
    outcome.map_err(|_| anyhow!("a thread panicked in the switch's namespace"))?
}
