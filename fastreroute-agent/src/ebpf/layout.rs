//! The structs and the constants that the agent shares with the programs. bpf/maps.h documents
//! them.
//!
//! build.rs includes this file too, and has clang assert each size, offset and value against the C.
//! So a change on one side alone fails the build. An agent takes over the pinned maps of an earlier
//! release, so a change on both sides needs a new version in the name of the map's pin.

/// Declares each constant and each struct, and `c_assertions`, which says what the C must agree
/// with.
macro_rules! shared_with_c {
    (
        $(const $constant:ident = $value:expr;)*
        $($(#[$attribute:meta])* struct $name:ident as $c_name:literal { $($field:ident: $type:ty),* })*
    ) => {
        $(pub(super) const $constant: u32 = $value;)*
        $(
            #[repr(C)]
            #[derive(Clone, Copy, Debug, PartialEq)]
            $(#[$attribute])*
            pub(crate) struct $name { $(pub $field: $type),* }
            const _: () = assert!(size_of::<$name>() == 0 $(+ size_of::<$type>())*, "no padding");
        )*

        /// Returns C expressions, each with the value that it must have.
        #[allow(dead_code, reason = "only build.rs calls it")]
        pub(super) fn c_assertions() -> Vec<(String, usize)> {
            let mut all = vec![$((stringify!($constant).to_owned(), $constant as usize)),*];
            all.extend(DROP_REASONS.map(str::to_uppercase).into_iter().zip(0..));
            all.push(("DROP_REASONS".to_owned(), DROP_REASONS.len()));
            $(
                all.push((format!("sizeof(struct {})", $c_name), size_of::<$name>()));
                $(
                    let (name, field) = ($c_name, stringify!($field));
                    let offset = std::mem::offset_of!($name, $field);
                    all.push((format!("offsetof(struct {name}, {field})"), offset));
                    all.push((format!("sizeof(((struct {name} *)0)->{field})"), size_of::<$type>()));
                )*
            )*
            all
        }
    };
}

/// The names of `enum drop`, which are also the labels of a metric.
pub(super) const DROP_REASONS: [&str; 9] = [
    "malformed",
    "forged",
    "no_rule",
    "wrong_owner",
    "wrong_vlan",
    "too_large",
    "expired",
    "no_port",
    "kernel_refused",
];

shared_with_c! {
    // enum kind
    const LINK = 1;
    const DISCOVERY_PORT = 2;
    const CLASSIFIER = 3;
    const LSP_HEAD = 4;
    const LSP_HOP = 5;
    const TUNNEL_HEAD = 6;
    const TUNNEL_HOP = 7;
    const REPLICA = 8;
    const SITE_METER = 9;
    // enum selector_kind
    const WHOLE_PORT = 1;
    const ONE_VLAN = 2;
    const RANGE = 3;
    const UNTAGGED = 4;
    const REST = 5;
    const PEER = 6;
    // The flags of struct next.
    const TO_VETH = 1;
    const TO_SITE = 2;
    // enum format
    const VXLAN = 1;
    const MPLS = 2;
    // enum bfd_status, and enum state of bpf/bfd.h
    const UNANSWERED = 0;
    const ANSWERED = 1;
    const FAILED = 2;
    const DOWN = 1;
    // enum event_kind
    const COPY = 2;
    const BFD_STATUS = 3;
    // enum mark_action of bpf/frame.h
    const SEND = 0x530;
    // The bytes that the token bucket of BFD's timer passes in one interval.
    const TOKEN_BYTES = 1000;
    const SHAPERS = 57_343;
    const BLOCK_FRAMES = 4096;
    const MAX_PEERS = 63;
    const MAX_MOVES = 5;
    const MOVE_SECONDS = 10;
    const OWN_ATTACHMENT = 0;

    #[derive(Default, Eq, PartialOrd, Ord)]
    struct Key as "key" { kind: u32, id: u32, selector: u32 }
    struct RuleValue as "rule" { key: Key, body: [u8; 36] }

    // The bodies of rules.
    struct LinkRule as "link" { stamp: u32 }
    #[derive(Default)]
    struct ClassifierRule as "classifier" {
        label: u32, owner_top: u32, owner_low: u32, untag: u32, shaper: u32, is_hitless: u32,
        site_high: u32, site_low: u32, max_addresses: u32
    }
    struct SiteRule as "site" {
        no_label: u32, id_high: u32, id_low: u32, untag: u32, first_meter: u32, rate_kbps: u32,
        flood_kbps: u32, max_addresses: u32, timeout_seconds: u32
    }
    struct ReplicaRule as "replica" { label: u32 }
    struct LspRule as "lsp" {
        format: u32, owner_top: u32, owner_low: u32, tagged: u32, rate_kbps: u32, next: LspNext
    }
    #[derive(Default)]
    struct LspNext as "next" { port: u32, tunnel: u32, selector: u32, flags: u32 }
    struct TunnelRule as "tunnel" { primary: u32, bypass: u32, is_last: u32, prefers_bypass: u32 }
    struct TunnelHopRule as "tunnel_hop" { format: u32, port: u32, is_last: u32 }

    struct Trunk as "trunk" { port: u32, selectors: [u32; 4096] }
    #[derive(Default)]
    struct Meter as "meter" {
        lock: u32, rate_kbps: u32, paid_until: u64, frames: u64, bytes: u64, policed_frames: u64
    }
    #[derive(Default)]
    struct CopyCounts as "copy_counts" { received: u64, delivered: u64, late: u64 }
    #[derive(Default)]
    struct HitlessLine as "line" {
        lock: u32, blocks: u32, earlier_blocks: u64, resized_at: u64, newest_block: u64,
        next_number: u64, copies: [CopyCounts; 2]
    }
    struct BlockKey as "block_key" { owner: u64, slot: u64 }
    struct Block as "block" { number: u64, delivered: [u64; 64] }
    struct Peers as "peers" { site: u64, count: u64, ids: [u64; 63] }
    struct AddressKey as "address_key" { site: u64, address: u64 }
    struct Address as "address" { peer: u64, slot: u32, expires_at: u32, moves: u32, moved_at: u32 }
    struct QuotaKey as "quota_key" { site: u64, peer: u64 }
    struct Quota as "quota" { lock: u32, used_slots: u32, last_slot: u32 }
    struct SlotKey as "slot_key" { site: u64, peer: u64, slot: u64 }
    #[derive(Default)]
    struct LinkCounts as "counts" { sent: u32, received: u32 }
    #[derive(Default)]
    struct BfdSession as "session" {
        lock: u32, discriminator: u32, status: u32, state: u32, diagnostic: u32,
        remote_discriminator: u32, remote_multiplier: u32, remote_min_rx_us: u32, remote_tx_us: u32,
        agreed_us: u32, quiet_us: u32, looped_until: u32, heard_at: u64, failed_at: u64, sent_at: u64
    }
    struct ProgramSettings as "settings" { bfd_us: u32, segmenter: u32, clock: u32 }
    struct Clock as "clock" { token: u64, ticked_at: u64, early_ticks: u64 }
    struct RingEvent as "event" { kind: u32, port: u32, value: u32 }
}
