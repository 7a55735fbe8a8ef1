//! The edge's address and route, in the IP stack that the datapath uses.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result};
use rtnetlink::packet_route::address::{AddressAttribute, AddressFlags, AddressScope};
use rtnetlink::packet_route::link::{AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute};
use rtnetlink::packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use rtnetlink::{Handle, LinkUnspec, RouteMessageBuilder};
use serde_json::json;
use tokio::task::JoinSet;
use tokio_stream::StreamExt;

use super::{MARK, Site};
use crate::ovs::namespace;
use crate::ovs::rpc::Rpc;

/// Tells Sidestep's routes from others.
const PROTOCOL: RouteProtocol = RouteProtocol::Other(83);
const LOCAL_TABLE: u32 = 255;

/// The network namespace of `ovs-vswitchd`, which need not be the agent's.
pub(super) struct Stack {
    netlink: Handle,
    _connection: JoinSet<()>,
}

impl Stack {
    pub(super) fn open(daemon: Option<i32>) -> Result<Self> {
        let (connection, netlink, _) = namespace::open_socket(daemon, rtnetlink::new_connection)?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        Ok(Self { netlink, _connection: task })
    }

    /// The sites whose block no address or route of the machine is in.
    pub(super) async fn free_sites(&self) -> Result<Vec<Site>> {
        let mut free: Vec<_> = Site::all().collect();
        let mut addresses = self.netlink.address().get().execute();
        while let Some(message) = addresses.try_next().await? {
            for attribute in message.attributes {
                if let AddressAttribute::Local(std::net::IpAddr::V4(address)) = attribute {
                    free.retain(|site| !site.overlaps(address, 32));
                }
            }
        }
        let mut routes =
            self.netlink.route().get(RouteMessageBuilder::<Ipv4Addr>::new().build()).execute();
        while let Some(RouteMessage { header, attributes, .. }) = routes.try_next().await? {
            // Many routers discard the whole reserved range, which is no use of it.
            let discards = [RouteType::BlackHole, RouteType::Unreachable, RouteType::Prohibit];
            let destination = attributes.iter().find_map(|attribute| match attribute {
                RouteAttribute::Destination(RouteAddress::Inet(address)) => Some(*address),
                _ => None,
            });
            let length = header.destination_prefix_length;
            let harmless = discards.contains(&header.kind)
                && (header.protocol == PROTOCOL || length < Site::PREFIX_LENGTH);
            if let Some(address) =
                destination.filter(|address| address.octets()[0] >= 240 && !harmless)
            {
                free.retain(|site| !site.overlaps(address, length));
            }
        }
        Ok(free)
    }

    /// For the kernel datapath, which sends what it has wrapped through the machine's own routes.
    pub(super) async fn route(&self, site: Site) -> Result<()> {
        self.netlink.route().add(backstop(site)).replace().execute().await?;
        let index = self.add_address(site, AddressFlags::empty()).await?;
        // This keeps IPv6 off the interface. It fails where there is no IPv6, which is as good.
        let silent = AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
        let link = || LinkUnspec::new_with_index(index);
        let no_ipv6 = link().append_extra_attribute(LinkAttribute::AfSpecUnspec(vec![silent]));
        _ = self.netlink.link().set(no_ipv6.build()).execute().await;
        self.netlink.link().set(link().up().build()).execute().await?;
        let neighbour = self.netlink.neighbours().add(index, site.gateway().into());
        neighbour
            .link_layer_address(&site.gateway_mac().to_be_bytes()[2..])
            .replace()
            .execute()
            .await?;
        let route = block(site).gateway(site.gateway()).output_interface(index);
        let route = route.pref_source(site.own_address()).build();
        Ok(self.netlink.route().add(route).replace().execute().await?)
    }

    /// For the userspace datapath, which only reads the address. The interface gets no route at
    /// all: Open vSwitch would drop and read it again whenever any link changed, and for that
    /// moment unwrap nothing.
    pub(super) async fn lend_address(&self, site: Site) -> Result<()> {
        let index = self.add_address(site, AddressFlags::Noprefixroute).await?;
        let local = RouteMessageBuilder::<Ipv4Addr>::new()
            .destination_prefix(site.own_address(), 32)
            .output_interface(index)
            .table_id(LOCAL_TABLE)
            .kind(RouteType::Local)
            .scope(RouteScope::Host)
            .protocol(RouteProtocol::Kernel);
        self.delete(local.build()).await
    }

    /// All else goes with the interface.
    pub(super) async fn clear(&self, site: Site) -> Result<()> {
        self.delete(backstop(site)).await
    }

    /// Returns the interface's index.
    async fn add_address(&self, site: Site, flags: AddressFlags) -> Result<u32> {
        let link = self.netlink.link().get().match_name(site.bridge()).execute().try_next().await;
        let missing = || format!("the agent cannot see the interface {}", site.bridge());
        let index = link.with_context(missing)?.with_context(missing)?.header.index;
        let mut request =
            self.netlink.address().add(index, site.own_address().into(), 31).replace();
        // With this scope, the machine never picks it as the source of its own traffic.
        request.message_mut().header.scope = AddressScope::Link;
        request.message_mut().attributes.push(AddressAttribute::Flags(flags));
        request.execute().await?;
        Ok(index)
    }

    async fn delete(&self, route: RouteMessage) -> Result<()> {
        match self.netlink.route().del(route).execute().await {
            Err(rtnetlink::Error::NetlinkError(error)) if error.raw_code() == -nix::libc::ESRCH => {
                Ok(())
            }
            deleted => Ok(deleted?),
        }
    }
}

fn block(site: Site) -> RouteMessageBuilder<Ipv4Addr> {
    let route = RouteMessageBuilder::<Ipv4Addr>::new().protocol(PROTOCOL);
    route.destination_prefix(site.block(), Site::PREFIX_LENGTH)
}

/// Should the edge's interface go down, this keeps tenants' frames off the default route.
fn backstop(site: Site) -> RouteMessage {
    block(site).kind(RouteType::BlackHole).priority(u32::MAX).build()
}

/// The userspace datapath's own routing table, reached through the daemon's control socket.
pub(super) struct DatapathRoutes(Rpc);

impl DatapathRoutes {
    pub(super) async fn open(rundir: &Path, daemon: Option<i32>) -> Result<Self> {
        Rpc::to_daemon(rundir, daemon).await.map(Self)
    }

    pub(super) async fn add(&mut self, site: Site) -> Result<()> {
        let [block, mark] = key(site);
        let arguments = json!([block, site.bridge(), site.gateway().to_string(), mark]);
        self.0.call("ovs/route/add", arguments).await.map(drop)
    }

    pub(super) async fn delete(&mut self, site: Site) -> Result<()> {
        self.0.call("ovs/route/del", json!(key(site))).await.map(drop)
    }
}

fn key(site: Site) -> [String; 2] {
    [format!("{}/{}", site.block(), Site::PREFIX_LENGTH), format!("pkt_mark={MARK}")]
}
