/* The maps that the programs share with the agent. src/ebpf/layout.rs declares the same structs,
 * and the build fails if the two differ. A change of layout needs a new version in the names of the
 * pins. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

enum format { VXLAN = 1, MPLS };

/* A VLAN selector says which frames of a port belong to an attachment. Its top byte is one of
 * these, and two fields of 12 bits below that hold its first and its last VLAN. */
enum selector_kind { WHOLE_PORT = 1, ONE_VLAN, RANGE, UNTAGGED, REST, PEER };
#define KIND_OF(selector) ((selector) >> 24)
#define VLAN_MASK 0xfff

/* Where an LSP's frames go from here: to a tenant if there is a selector, and otherwise on a
 * link. */
struct next {
	__u32 port;
	__u32 tunnel; /* the label of the tunnel that protects the link, or 0 */
	__u32 selector;
	__u32 flags;
};
/* The tenant's port is a veth, and the attachment is a site of a LAN. */
enum { TO_VETH = 1, TO_SITE = 2 };

struct link {
	__u32 stamp;
};

struct classifier {
	__u32 label, owner_top, owner_low;
	__u32 untag;
	__u32 shaper; /* the number of the pseudowire's shaper, or 0 for none */
	__u32 is_hitless; /* frames are numbered, and copied to the owner's replica if it has one */
	/* In a LAN: the id of the site whose frames these are, and the far site's limit on addresses. */
	__u32 site_high, site_low, max_addresses;
};

/* The attachment of a LAN's site has this in place of a classifier. Each of the site's pseudowires has
 * a classifier of its own, under a PEER selector. lan.h has the details. */
struct site {
	__u32 no_label; /* 0, which tells it from a classifier */
	__u32 id_high, id_low;
	__u32 untag;
	__u32 first_meter, rate_kbps, flood_kbps;
	__u32 max_addresses, timeout_seconds;
};
/* The meters of a site, counted from its first. */
enum { SENT, RECEIVED, FLOODED, OVER_ADDRESS_LIMIT, LOOPED };

struct replica {
	__u32 label; /* the head of a hitless line's second path */
};

struct lsp {
	__u32 format, owner_top, owner_low;
	__u32 tagged; /* the frame keeps its tag, and the last switch changes the id */
	__u32 rate_kbps; /* the policed rate, at an LSP's head */
	struct next next;
};

struct tunnel {
	__u32 primary, bypass; /* ifindexes, or 0 for a missing port */
	__u32 is_last; /* the bypass is a parallel link, and needs no label */
	__u32 prefers_bypass; /* the primary is drained, down, or waiting to be restored */
};

struct tunnel_hop {
	__u32 format, port, is_last;
};

enum kind {
	LINK = 1, /* by ifindex: a port that carries a link */
	DISCOVERY_PORT, /* by ifindex: a port on which discovery hellos are accepted */
	CLASSIFIER, /* by ifindex and selector: the LSP that a tenant's frames take */
	LSP_HEAD, /* by label: an LSP that starts here */
	LSP_HOP, /* by label: an LSP that passes through, or ends here */
	TUNNEL_HEAD, /* by label: a bypass that starts here */
	TUNNEL_HOP, /* by label: a bypass that passes through */
	REPLICA, /* by the owner's low and top bits: the second path of a hitless line */
	SITE_METER, /* by the meter's number: only the agent reads this, which keeps the meter in place */
};

struct key {
	__u32 kind, id, selector;
};

struct rule {
	struct key key;
	union {
		struct link link;
		struct classifier classifier;
		struct site site;
		struct replica replica;
		struct lsp lsp;
		struct tunnel tunnel;
		struct tunnel_hop tunnel_hop;
		__u8 body[sizeof(struct lsp)]; /* any of the above, as the agent writes it */
	};
};

/* The selector for each VLAN of a port with attachments, or 0 for none. Untagged frames count as
 * VLAN 0. */
struct trunk {
	__u32 port;
	__u32 selectors[VLAN_MASK + 1];
};

struct meter {
	struct bpf_spin_lock lock;
	__u32 rate_kbps;
	__u64 paid_until;
	__u64 frames, bytes, policed_frames;
};

struct shaper {
	__u64 busy_until; /* frames may be waiting in the shaper until this time, in ticks */
	__u32 port, selector; /* the key of the classifier that its frames have matched */
};
#define SHAPERS 57343

/* The frames of one copy that have reached the end of a hitless line. */
struct copy_counts {
	__u64 received, delivered, late;
};

/* One end of a hitless line. hitless.h explains the window. The lock also guards its blocks. */
struct line {
	struct bpf_spin_lock lock;
	__u32 blocks; /* the window's size, which is a power of two */
	__u64 earlier_blocks; /* its size for the blocks before `resized_at` */
	__u64 resized_at, newest_block;
	__u64 next_number; /* the number of the next frame that this end sends */
	struct copy_counts copies[2];
};

struct block_key {
	__u64 owner, slot;
};

#define BLOCK_FRAMES 4096
/* A bit for each of the frames whose number, divided by BLOCK_FRAMES, is the block's. */
struct block {
	__u64 number;
	__u64 delivered[BLOCK_FRAMES / 64];
};

#define MAX_PEERS 63
/* The pseudowires into which a site floods. A peer's id is its pseudowire's owner, and a bit for the
 * end. */
struct peers {
	__u64 site, count;
	__u64 ids[MAX_PEERS];
};

struct address_key {
	__u64 site, address;
};

/* Where a site has learnt that an address is. Times are in seconds since the machine booted. */
struct address {
	__u64 peer; /* 0 stands for the site's own attachment */
	__u32 slot, expires_at;
	__u32 moves, moved_at; /* its latest moves to the attachment */
};

struct quota_key {
	__u64 site, peer;
};

/* addresses.h explains quotas and their slots. The lock also guards the slots. */
struct quota {
	struct bpf_spin_lock lock;
	__u32 used_slots; /* no slot from this one on has ever been used */
	__u32 last_slot;
};

struct slot_key {
	__u64 site, peer, slot;
};

/* The frames that have crossed a link. The counts wrap around. */
struct counts {
	__u32 sent, received;
};

/* UNANSWERED means that the far end has never run BFD, or has switched it off. Such a link is used. */
enum bfd_status { UNANSWERED, ANSWERED, FAILED };

struct session {
	struct bpf_spin_lock lock;
	__u32 discriminator;
	__u32 status;
	__u32 state, diagnostic;
	__u32 remote_discriminator, remote_multiplier, remote_min_rx_us;
	__u32 remote_tx_us; /* the interval at which the far end sends */
	__u32 agreed_us; /* this end's interval, as the far end last confirmed it */
	__u32 quiet_us; /* how long the timer has run since the far end was heard */
	__u32 looped_until; /* in units of LOOP_CLOCK_NS, or 0 */
	__u64 heard_at, failed_at, sent_at;
};

struct settings {
	__u32 bfd_us; /* 0: no BFD */
	__u32 segmenter, clock; /* the two ends of the loop */
};

struct clock {
	__u64 token, ticked_at, early_ticks;
};

enum drop {
	MALFORMED,
	FORGED,
	NO_RULE,
	WRONG_OWNER,
	WRONG_VLAN,
	TOO_LARGE,
	EXPIRED,
	NO_PORT,
	KERNEL_REFUSED,
	DROP_REASONS,
};

enum event_kind { ARRIVAL = 1, COPY, BFD_STATUS };

struct event {
	__u32 kind, port;
	__u32 value; /* a BFD status, or the length of the frame that follows the event */
};

#define HASH(name, map_type, key_type, value_type, size) \
	struct {                                         \
		__uint(type, map_type);                  \
		__uint(map_flags, BPF_F_NO_PREALLOC);    \
		__uint(max_entries, size);               \
		__type(key, key_type);                   \
		__type(value, value_type);               \
	} name SEC(".maps")

#define ARRAY(name, map_type, value_type, size) \
	struct {                                \
		__uint(type, map_type);         \
		__uint(max_entries, size);      \
		__type(key, __u32);             \
		__type(value, value_type);      \
	} name SEC(".maps")

/* The agent sets the sizes of `rules` and `meters` from --max-rules. */
HASH(rules, BPF_MAP_TYPE_HASH, struct key, struct rule, 1);
HASH(meters, BPF_MAP_TYPE_HASH, __u32, struct meter, 1);
HASH(trunks, BPF_MAP_TYPE_HASH, __u32, struct trunk, 4096);
HASH(sessions, BPF_MAP_TYPE_HASH, __u32, struct session, 1024);
HASH(link_counts, BPF_MAP_TYPE_PERCPU_HASH, __u32, struct counts, 1024);
HASH(lines, BPF_MAP_TYPE_HASH, __u64, struct line, 1 << 15);
/* The number of blocks that the agent has made for each line. */
HASH(window_sizes, BPF_MAP_TYPE_HASH, __u64, __u32, 1 << 15);
HASH(window_blocks, BPF_MAP_TYPE_HASH, struct block_key, struct block, 1 << 17);
HASH(site_peers, BPF_MAP_TYPE_HASH, __u64, struct peers, 1 << 16);
/* The controller admits sites for no more addresses than these two maps hold. */
HASH(addresses, BPF_MAP_TYPE_HASH, struct address_key, struct address, 1 << 19);
HASH(address_slots, BPF_MAP_TYPE_HASH, struct slot_key, __u64, 1 << 19);
HASH(address_quotas, BPF_MAP_TYPE_HASH, struct quota_key, struct quota, 1 << 17);
ARRAY(shapers, BPF_MAP_TYPE_ARRAY, struct shaper, SHAPERS + 1);
ARRAY(shaper_device, BPF_MAP_TYPE_ARRAY, __u32, 1);
ARRAY(settings, BPF_MAP_TYPE_ARRAY, struct settings, 1);
ARRAY(clock, BPF_MAP_TYPE_ARRAY, struct clock, 1);
ARRAY(drops, BPF_MAP_TYPE_PERCPU_ARRAY, __u64, DROP_REASONS);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 18);
} notices SEC(".maps");

#define READ_ONCE(field) (*(volatile typeof(field) *)&(field))
#define COMPILER_BARRIER() asm volatile("" ::: "memory")

static __always_inline void *only_element(void *map)
{
	__u32 index = 0;

	return bpf_map_lookup_elem(map, &index);
}

/* Copies a rule. While the agent replaces a rule, a lookup can miss it, and the kernel can reuse
 * its memory for another rule at once. So each rule repeats its key, which is checked after the
 * copy, and a failed lookup is tried once more. */
static __noinline bool fetch(struct rule *copy, enum kind kind, __u32 id, __u32 selector)
{
	struct key key = { kind, id, selector };

	for (int attempt = 0; attempt < 2; attempt++) {
		struct rule *rule = bpf_map_lookup_elem(&rules, &key);

		if (!rule)
			continue;
		*copy = *rule;
		COMPILER_BARRIER();
		if (rule->key.kind == kind && rule->key.id == id && rule->key.selector == selector)
			return true;
	}
	return false;
}

/* Returns the selector that takes a frame on a port. Like a rule, a trunk repeats its key, which is
 * checked. */
static __always_inline __u32 selector_of(const struct __sk_buff *skb, __u32 port)
{
	__u32 vlan = skb->vlan_present ? skb->vlan_tci & VLAN_MASK : 0;

	for (int attempt = 0; attempt < 2; attempt++) {
		struct trunk *trunk = bpf_map_lookup_elem(&trunks, &port);

		if (!trunk)
			continue;
		__u32 selector = READ_ONCE(trunk->selectors[vlan]);

		if (READ_ONCE(trunk->port) == port)
			return selector;
	}
	return 0;
}

static __noinline int drop(enum drop reason)
{
	__u64 *count = bpf_map_lookup_elem(&drops, &reason);

	if (count)
		*count += 1;
	return TC_ACT_SHOT;
}
