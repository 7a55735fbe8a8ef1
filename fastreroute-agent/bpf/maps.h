/* What the programs share with the agent. src/ebpf/rule.rs and src/ebpf/maps.rs have the same
 * layouts, and a change to one takes a new version in the name of its pin. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

enum format { VXLAN = 1, MPLS };

/* The frames of a port that an attachment has: one of these, over its first and its last VLAN. */
enum part { WHOLE = 1, ONE_VLAN, RANGE, UNTAGGED, REST };
#define KIND_OF(part) ((part) >> 24)
#define VLAN_MASK 0xfff

/* Where a path's frames go from here: to a tenant if there is a part, and otherwise on a link. */
struct next {
	__u32 port;
	__u32 tunnel; /* that protects the link, or 0 */
	__u32 part;
	__u32 is_veth;
};

struct link {
	__u32 stamp;
};

struct gate {
	__u32 label, owner_top, owner_low;
	__u32 untag;
};

struct path {
	__u32 format, owner_top, owner_low;
	__u32 tagged; /* the frame keeps its tag, and the last switch changes the id */
	__u32 rate_kbps; /* at a head */
	struct next next;
};

struct tunnel {
	__u32 primary, bypass; /* 0: the port is missing */
	__u32 last; /* the bypass is a parallel link, and needs no label */
	__u32 held; /* the primary is not trusted */
};

struct relay {
	__u32 format, port, last;
};

enum kind {
	LINK = 1, /* by ifindex */
	GREETED, /* by ifindex: a port that is listened to for discovery */
	GATE, /* by ifindex and part: the path that a tenant's frames take */
	HEAD, /* by label: a path that starts here */
	HOP, /* by label: a path that passes, or ends */
	TUNNEL, /* by label: a bypass that starts here */
	RELAY, /* by label: a bypass that passes */
};

struct key {
	__u32 kind, id, part;
};

struct rule {
	struct key key;
	union {
		struct link link;
		struct gate gate;
		struct path path;
		struct tunnel tunnel;
		struct relay relay;
	};
};

/* A port with attachments. Untagged frames count as VLAN 0, and a part of 0 is nobody's. */
struct trunk {
	__u32 port;
	__u32 parts[VLAN_MASK + 1];
};

struct meter {
	struct bpf_spin_lock lock;
	__u32 rate_kbps;
	__u64 paid_until;
	__u64 frames, bytes, policed_frames;
};

enum standing { UNANSWERED, ANSWERED, FAILED };

struct session {
	struct bpf_spin_lock lock;
	__u32 discriminator;
	__u32 standing;
	__u32 state, diagnostic;
	__u32 remote_discriminator, remote_multiplier, remote_min_rx_us;
	__u32 pace_us; /* at which the far end sends */
	__u32 agreed_us; /* the interval that it has confirmed hearing */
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

enum topic { ARRIVAL = 1, COPY, STANDING };

struct notice {
	__u32 topic, port;
	__u32 value; /* the bytes of the frame, or a standing */
	__u8 frame[68]; /* every hello and probe is longer */
};

#define HASH(name, key_type, value_type, size)        \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);      \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, size);            \
		__type(key, key_type);                \
		__type(value, value_type);            \
	} name SEC(".maps")

#define ARRAY(name, map_type, value_type, size) \
	struct {                                \
		__uint(type, map_type);         \
		__uint(max_entries, size);      \
		__type(key, __u32);             \
		__type(value, value_type);      \
	} name SEC(".maps")

/* The agent sets the sizes of the first two. */
HASH(rules, struct key, struct rule, 1);
HASH(meters, __u32, struct meter, 1);
HASH(trunks, __u32, struct trunk, 4096);
HASH(sessions, __u32, struct session, 1024);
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

/* Copies a rule. While the agent replaces one, a lookup can miss it, and its memory can go to another
 * rule at once. So each rule repeats its key, which is checked after the copy, and there is a second try. */
static __noinline bool fetch(struct rule *copy, enum kind kind, __u32 id, __u32 part)
{
	struct key key = { kind, id, part };

	for (int attempt = 0; attempt < 2; attempt++) {
		struct rule *rule = bpf_map_lookup_elem(&rules, &key);

		if (!rule)
			continue;
		*copy = *rule;
		COMPILER_BARRIER();
		if (rule->key.kind == kind && rule->key.id == id && rule->key.part == part)
			return true;
	}
	return false;
}

/* The part of a port that a frame belongs to, read with the same care. */
static __always_inline __u32 part_of(const struct __sk_buff *skb, __u32 port)
{
	__u32 vlan = skb->vlan_present ? skb->vlan_tci & VLAN_MASK : 0;

	for (int attempt = 0; attempt < 2; attempt++) {
		struct trunk *trunk = bpf_map_lookup_elem(&trunks, &port);

		if (!trunk)
			continue;
		__u32 part = READ_ONCE(trunk->parts[vlan]);

		if (READ_ONCE(trunk->port) == port)
			return part;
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
