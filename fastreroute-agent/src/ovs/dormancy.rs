//! Which interfaces are DORMANT. Open vSwitch takes such a port for down, and reports a lost carrier,
//! so only the kernel can tell the two apart.

use std::collections::BTreeMap;

use anyhow::Result;
use rtnetlink::packet_core::NetlinkPayload;
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{LinkAttribute, LinkMessage, State};
use rtnetlink::{Handle, MulticastGroup};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_stream::StreamExt;

use super::namespace;

/// The names of the dormant interfaces, by ifindex.
type Names = BTreeMap<u32, String>;

pub(crate) struct Dormancy {
    names: watch::Receiver<Names>,
    _tasks: JoinSet<()>,
}

impl Dormancy {
    /// Reads the interfaces in the namespace of the process `daemon`, and follows their changes.
    pub(super) async fn follow(daemon: Option<i32>) -> Result<Self> {
        let open = || rtnetlink::new_multicast_connection(&[MulticastGroup::Link]);
        let (connection, netlink, mut changes) = namespace::open_socket(daemon, open)?;
        let mut tasks = JoinSet::new();
        tasks.spawn(connection);
        let (latest, names) = watch::channel(read(&netlink).await?);
        tasks.spawn(async move {
            while let Some((change, _)) = changes.next().await {
                match change.payload {
                    NetlinkPayload::InnerMessage(RouteNetlinkMessage::NewLink(link)) => {
                        latest.send_modify(|names| note(names, link));
                    }
                    NetlinkPayload::InnerMessage(RouteNetlinkMessage::DelLink(link)) => {
                        latest.send_modify(|names| _ = names.remove(&link.header.index));
                    }
                    NetlinkPayload::Overrun(_) => {
                        latest.send_replace(read(&netlink).await.unwrap_or_default());
                    }
                    _ => {}
                }
            }
        });
        Ok(Self { names, _tasks: tasks })
    }

    pub(super) fn includes(&self, interface: &str) -> bool {
        self.names.borrow().values().any(|name| name == interface)
    }
}

async fn read(netlink: &Handle) -> Result<Names> {
    let (mut names, mut links) = (Names::new(), netlink.link().get().execute());
    while let Some(link) = links.try_next().await? {
        note(&mut names, link);
    }
    Ok(names)
}

fn note(names: &mut Names, link: LinkMessage) {
    names.remove(&link.header.index);
    if link.attributes.contains(&LinkAttribute::OperState(State::Dormant)) {
        for attribute in link.attributes {
            if let LinkAttribute::IfName(name) = attribute {
                names.insert(link.header.index, name);
            }
        }
    }
}
