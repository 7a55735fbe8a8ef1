//! Sets up and reads the kernel's traffic control on one interface.
//!
//! The rtnetlink crate has no types for the options of `tbf`, `htb` and `bfifo`, so they are encoded
//! here, as in linux/pkt_sched.h.

use std::io;

use rtnetlink::Handle;
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_ECHO, NLM_F_REPLACE, NLM_F_REQUEST,
    NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage::{self as Message};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};
use tokio_stream::StreamExt;

const TCA_OPTIONS: u16 = 2;

#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub bytes_per_second: u64,
    /// The bytes that each packet costs in addition to its length.
    pub overhead: u16,
}

impl Rate {
    /// Encodes `struct tc_ratespec`. A rate that does not fit is given in a separate attribute too.
    fn spec(self) -> Vec<u8> {
        const ETHERNET: u8 = 1;
        let rate = u32::try_from(self.bytes_per_second).unwrap_or(u32::MAX);
        [&[0, ETHERNET][..], &self.overhead.to_ne_bytes(), &[0; 4], &rate.to_ne_bytes()].concat()
    }

    fn wide(self, kind: u16) -> TcOption {
        option(kind, self.bytes_per_second.to_ne_bytes().to_vec())
    }

    /// Returns the time that `bytes` take at this rate, in the scheduler's ticks of 64 ns. It is
    /// never so short that it rounds to nothing.
    fn ticks(self, bytes: u64) -> u32 {
        let nanoseconds = u128::from(bytes) * 1_000_000_000 / u128::from(self.bytes_per_second);
        u32::try_from(nanoseconds / 64).unwrap_or(u32::MAX).max(1000)
    }
}

pub(crate) enum Qdisc {
    /// A token bucket that holds `burst` bytes, before a queue of `limit` bytes. It segments an
    /// offloaded packet that is larger than the bucket, and drops any other such packet.
    Tbf {
        rate: Rate,
        burst: u32,
        limit: u32,
    },
    /// A hierarchy of classes. Unclassified packets go to the class with the minor number `default`,
    /// or are sent at once if there is no such class.
    Htb {
        default: u16,
    },
    Bfifo {
        limit: u32,
    },
    FqCodel,
}

impl Qdisc {
    fn attributes(&self) -> Vec<TcAttribute> {
        let (kind, options) = match *self {
            Self::Tbf { rate, burst, limit } => {
                // `struct tc_tbf_qopt` has the rate, a peak rate, the limit, and two fields that the
                // attribute for the burst replaces.
                let parameters = [rate.spec(), vec![0; 12], words([limit, 0, 0])].concat();
                let options = vec![option(1, parameters), rate.wide(4), option(6, words([burst]))];
                ("tbf", TcAttribute::Options(options))
            }
            Self::Htb { default } => {
                // `struct tc_htb_glob` starts with its version and a divisor for quanta.
                let parameters = option(2, words([3, 10, default.into(), 0, 0]));
                let direct_queue_length = option(5, words([1000]));
                ("htb", TcAttribute::Options(vec![parameters, direct_queue_length]))
            }
            Self::Bfifo { limit } => {
                ("bfifo", TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, words([limit]))))
            }
            Self::FqCodel => ("fq_codel", TcAttribute::Options(Vec::new())),
        };
        vec![TcAttribute::Kind(kind.into()), options]
    }
}

/// A class of an `htb` qdisc. It may send at `rate`, and borrow from its parent up to `ceiling`.
pub(crate) struct HtbClass {
    pub rate: Rate,
    pub ceiling: Rate,
    /// The bytes that may go out at once, ahead of either rate.
    pub burst: u64,
    /// Classes with a lower number are served first.
    pub priority: u32,
}

/// A condition of a `u32` filter: the four bytes at `offset` in the Ethernet frame have `value`
/// in the bits of `mask`.
#[derive(Clone, Copy)]
pub(crate) struct Match {
    pub offset: i32,
    pub mask: u32,
    pub value: u32,
}

/// A qdisc or a class that the kernel has described.
pub(crate) struct Found {
    pub index: u32,
    pub handle: TcHandle,
    pub parent: TcHandle,
    pub kind: String,
    pub drops: u32,
    /// The major number of the qdisc inside this, if this is a class.
    pub child: u16,
    /// The `limit`, if this is a `tbf` qdisc.
    pub tbf_limit: Option<u32>,
}

impl Found {
    fn of(message: TcMessage) -> Self {
        let (index, handle) = (message.header.index as u32, message.header.handle);
        let (parent, kind) = (message.header.parent, String::new());
        let child = TcHandle::from(message.header.info).major;
        let mut found = Self { index, handle, parent, kind, drops: 0, child, tbf_limit: None };
        for attribute in message.attributes {
            match attribute {
                TcAttribute::Kind(kind) => found.kind = kind,
                TcAttribute::Stats(stats) => found.drops = stats.drops,
                TcAttribute::Options(options) if found.kind == "tbf" => {
                    found.tbf_limit = options.first().and_then(tbf_limit);
                }
                _ => {}
            }
        }
        found
    }
}

/// Reads the limit from a `tbf` qdisc's options. It follows an attribute's header and two rates.
fn tbf_limit(options: &TcOption) -> Option<u32> {
    use rtnetlink::packet_core::Nla;
    let mut bytes = vec![0; options.value_len()];
    options.emit_value(&mut bytes);
    Some(u32::from_ne_bytes(*bytes.get(28..)?.first_chunk()?))
}

/// The traffic control of the interface with this ifindex.
#[derive(Clone, Copy)]
pub(crate) struct Tc<'a> {
    pub netlink: &'a Handle,
    pub index: u32,
}

impl Tc<'_> {
    /// Adds a qdisc, or changes it if it is there already.
    pub(crate) async fn set_qdisc(
        self,
        parent: TcHandle,
        major: u16,
        qdisc: Qdisc,
    ) -> io::Result<()> {
        let message = self.message(parent, TcHandle { major, minor: 0 }, qdisc.attributes());
        self.change(Message::NewQueueDiscipline(message)).await
    }

    /// Adds a class, or changes it if it is there already.
    pub(crate) async fn set_class(
        self,
        parent: TcHandle,
        id: TcHandle,
        HtbClass { rate, ceiling, burst, priority }: HtbClass,
    ) -> io::Result<()> {
        const QUANTUM: u32 = 16_384;
        // `struct tc_htb_opt` has a field for the class's level, which the kernel ignores.
        let rest = words([rate.ticks(burst), ceiling.ticks(burst), QUANTUM, 0, priority]);
        let parameters = option(1, [rate.spec(), ceiling.spec(), rest].concat());
        let options = TcAttribute::Options(vec![parameters, rate.wide(6), ceiling.wide(7)]);
        let message = self.message(parent, id, vec![TcAttribute::Kind("htb".into()), options]);
        self.change(Message::NewTrafficClass(message)).await
    }

    /// Sends the frames that meet all of `matches` to a class. Filters are tried in the order of
    /// their `position`, which starts at 1.
    pub(crate) async fn set_filter(
        self,
        position: u16,
        matches: &[Match],
        class: TcHandle,
    ) -> io::Result<()> {
        const TERMINAL: u8 = 1;
        const ALL_PROTOCOLS: u16 = 3;
        /// The kernel counts a filter's offsets from the end of the Ethernet header.
        const ETHERNET_HEADER: i32 = 14;
        let mut selector = vec![TERMINAL, 0, matches.len() as u8];
        selector.resize(16, 0);
        for Match { offset, mask, value } in matches {
            let offset = (offset - ETHERNET_HEADER).to_ne_bytes();
            selector.extend([mask.to_be_bytes(), value.to_be_bytes(), offset, [0; 4]].concat());
        }
        let options = vec![option(1, words([class.into()])), option(5, selector)];
        let attributes = vec![TcAttribute::Kind("u32".into()), TcAttribute::Options(options)];
        let qdisc = TcHandle { minor: 0, ..class };
        let mut message = self.message(qdisc, TcHandle { major: 0, minor: position }, attributes);
        message.header.info = 1 << 16 | u32::from(ALL_PROTOCOLS.to_be());
        match self.change(Message::NewTrafficFilter(message)).await {
            // The kernel answers so if a filter has this position already.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(()),
            outcome => outcome,
        }
    }

    /// Deletes the root qdisc if it has this handle. The kernel then puts its default back.
    pub(crate) async fn delete_root(self, major: u16) -> io::Result<()> {
        let message = self.message(TcHandle::ROOT, TcHandle { major, minor: 0 }, Vec::new());
        self.request(Message::DelQueueDiscipline(message), NLM_F_ACK).await.map(drop)
    }

    pub(crate) async fn delete_class(self, id: TcHandle) -> io::Result<()> {
        let message = self.message(TcHandle::UNSPEC, id, Vec::new());
        self.request(Message::DelTrafficClass(message), NLM_F_ACK).await.map(drop)
    }

    /// Returns the root qdisc. An interface that has never been up has none.
    pub(crate) async fn root(self) -> io::Result<Option<Found>> {
        let message = self.message(TcHandle::ROOT, TcHandle::UNSPEC, Vec::new());
        Ok(self.request(Message::GetQueueDiscipline(message), NLM_F_ACK | NLM_F_ECHO).await?.pop())
    }

    pub(crate) async fn classes(self) -> io::Result<Vec<Found>> {
        let message = self.message(TcHandle::UNSPEC, TcHandle::UNSPEC, Vec::new());
        self.request(Message::GetTrafficClass(message), NLM_F_DUMP).await
    }

    /// Returns the qdiscs of every interface in the namespace.
    pub(crate) async fn all_qdiscs(netlink: &Handle) -> io::Result<Vec<Found>> {
        let request = Message::GetQueueDiscipline(TcMessage::default());
        Tc { netlink, index: 0 }.request(request, NLM_F_DUMP).await
    }

    fn message(self, parent: TcHandle, id: TcHandle, attributes: Vec<TcAttribute>) -> TcMessage {
        let mut message = TcMessage::with_index(self.index as i32);
        (message.header.parent, message.header.handle) = (parent, id);
        message.attributes = attributes;
        message
    }

    async fn change(self, message: Message) -> io::Result<()> {
        self.request(message, NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE).await.map(drop)
    }

    async fn request(self, message: Message, flags: u16) -> io::Result<Vec<Found>> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        let mut answers = self.netlink.clone().request(request).map_err(io::Error::other)?;
        let mut found = Vec::new();
        while let Some(answer) = answers.next().await {
            match answer.payload {
                NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                NetlinkPayload::InnerMessage(
                    Message::NewQueueDiscipline(message) | Message::NewTrafficClass(message),
                ) => found.push(Found::of(message)),
                _ => {}
            }
        }
        Ok(found)
    }
}

fn option(kind: u16, value: Vec<u8>) -> TcOption {
    TcOption::Other(DefaultNla::new(kind, value))
}

fn words<const N: usize>(words: [u32; N]) -> Vec<u8> {
    words.into_iter().flat_map(u32::to_ne_bytes).collect()
}
