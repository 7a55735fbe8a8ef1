/* Hellos and probes, as in docs/assurance.md. The programs loop them back, so that a dead or slow
 * agent cannot make a link or a bypass look broken. */
#pragma once

#include "bypass.h"
#include "frame.h"

#define NO_PROBE (-1)
/* The agent gets this much of a frame, or the lesser amount if the frame is a small hello. */
#define COPIED_BYTES 128
#define LEAST_COPIED_BYTES 68

/* Returns the bits of a frame's OAM mark, which no tenant can set, or NO_PROBE. */
static __always_inline int probe_bits(const struct outer *outer)
{
	bool is_vxlan = outer->eth.h_proto == bpf_htons(ETH_P_IP);
	__u64 bits = is_vxlan ? bpf_ntohl(outer->vxlan.ip.daddr) ^ VXLAN_PROBE : get48(outer->eth.h_source) ^ MPLS_PROBE;

	return bits <= (is_vxlan ? PROBE_BITS : TRACED | RETURNING) ? (int)bits : NO_PROBE;
}

static __noinline int tell_agent(const struct __sk_buff *skb, enum event_kind event_kind)
{
	struct event *event = bpf_ringbuf_reserve(&notices, sizeof(*event) + COPIED_BYTES, 0);

	if (!event)
		return TC_ACT_SHOT;
	event->kind = event_kind;
	event->port = skb->ifindex;
	if (!bpf_skb_load_bytes(skb, 0, event + 1, COPIED_BYTES))
		event->value = COPIED_BYTES;
	else
		event->value = bpf_skb_load_bytes(skb, 0, event + 1, LEAST_COPIED_BYTES) ? 0 : LEAST_COPIED_BYTES;
	bpf_ringbuf_submit(event, 0);
	return TC_ACT_SHOT;
}

static __always_inline bool store_ip(struct __sk_buff *skb, struct iphdr *ip)
{
	set_checksum(ip);
	return store(skb, ETH_HLEN, ip, sizeof(*ip));
}

static __always_inline int answer_hello(struct __sk_buff *skb, struct iphdr *ip, __u32 stamp)
{
	tell_agent(skb, COPY);
	ip->saddr = bpf_htonl(stamp);
	ip->daddr |= bpf_htonl(RETURNING);
	return store_ip(skb, ip) ? output(skb, skb->ifindex, MARK(SEND, 0), 0) : drop(KERNEL_REFUSED);
}

/* A hello that returns with this port's own stamp shows a loop, also on a link with no BFD. */
static __always_inline void check_echo(const struct __sk_buff *skb, const struct iphdr *ip, __u32 stamp)
{
	__u32 port = skb->ifindex;
	struct session *session = bpf_map_lookup_elem(&sessions, &port);

	if (session)
		set_looped(session, ip->saddr == bpf_htonl(stamp));
}

static __always_inline int receive_discovery(struct __sk_buff *skb, struct iphdr *ip)
{
	ip->saddr = bpf_htonl(skb->ifindex);
	return store_ip(skb, ip) ? tell_agent(skb, COPY) : drop(KERNEL_REFUSED);
}

/* Finds the LSP or the tunnel that starts here with a label. */
static __always_inline bool find_origin(struct rule *origin, __u32 label)
{
	return fetch(origin, TUNNEL_HEAD, label, 0) || (fetch(origin, LSP_HEAD, label, 0) && !origin->lsp.next.selector);
}

/* A probe passes no meter, so a tenant that fills its booking does not starve it. */
static __always_inline int send_probe(struct __sk_buff *skb, __u32 label, const struct rule *origin)
{
	if (origin->key.kind == TUNNEL_HEAD)
		return take_bypass(skb, label, &origin->tunnel, SEND);
	return forward(skb, &origin->lsp.next);
}

/* At the end of its LSP or its tunnel, a probe is looped back, or goes to the agent if it is
 * returning. The labels of the two directions differ only in their lowest bit. */
static __noinline int end_probe(struct __sk_buff *skb, struct outer *outer, __u32 label, int bits)
{
	struct rule origin;
	bool is_stored;

	label ^= 1;
	if (bits & ~TRACED || !find_origin(&origin, label))
		return tell_agent(skb, ARRIVAL);
	if (outer->eth.h_proto == bpf_htons(ETH_P_IP)) {
		__u32 owner_top = origin.key.kind == LSP_HEAD ? origin.lsp.owner_top : 0;

		if ((get24(outer->eth.h_dest) & 0xffff) != owner_top)
			return drop(WRONG_OWNER);
		set_lsp_address(&outer->eth, owner_top, label);
		outer->vxlan.ip.daddr |= bpf_htonl(RETURNING);
		is_stored = store_ip(skb, &outer->vxlan.ip);
	} else {
		outer->eth.h_source[ETH_ALEN - 1] |= RETURNING;
		outer->labels[0] = bpf_htonl(label << 12 | (bpf_ntohl(outer->labels[0]) & 0xfff));
		is_stored = store(skb, ETH_HLEN, outer->labels, sizeof(outer->labels[0]));
	}
	return is_stored && store_ethernet(skb, &outer->eth) ? send_probe(skb, label, &origin) : drop(KERNEL_REFUSED);
}
