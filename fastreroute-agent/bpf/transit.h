/* Forwards a frame that has come over a link with one of Sidestep's Ethernet headers. */
#pragma once

#include "endpoint.h"
#include "probes.h"

#define FRAGMENT_BITS 0x3fff

/* Loads the outer headers, and checks that they are complete and valid. */
static __always_inline bool load_outer(struct __sk_buff *skb, struct outer *outer, enum format format)
{
	if (format == MPLS)
		return skb->len >= 2 * ETH_HLEN + sizeof(outer->labels[0]) &&
		       !bpf_skb_load_bytes(skb, ETH_HLEN, outer->labels, sizeof(outer->labels));
	if (bpf_skb_load_bytes(skb, ETH_HLEN, &outer->vxlan, sizeof(outer->vxlan)))
		return false;
	const struct iphdr *ip = &outer->vxlan.ip;
	__u32 length = bpf_ntohs(ip->tot_len);

	return ip->version == 4 && ip->ihl == 5 && !ip_checksum(ip) && ip->protocol == IPPROTO_UDP &&
	       !(ip->frag_off & bpf_htons(FRAGMENT_BITS)) && length >= VXLAN_BYTES &&
	       length + ETH_HLEN <= skb->len && outer->vxlan.udp.dest == bpf_htons(UDP_PORT) &&
	       (skb->gso_size || bpf_ntohs(outer->vxlan.udp.len) == length - sizeof(*ip));
}

/* Returns the label that decides where the frame goes, which is a tunnel's if the frame has one. */
static __always_inline __u32 top_label(const struct outer *outer, enum format format, bool *in_tunnel)
{
	if (format == MPLS) {
		*in_tunnel = !(outer->labels[0] & bpf_htonl(BOTTOM_OF_STACK));
		return bpf_ntohl(outer->labels[0]) >> 12;
	}
	*in_tunnel = get24(outer->eth.h_source + 3);
	return *in_tunnel ? get24(outer->eth.h_source + 3) : get24(outer->eth.h_dest + 3);
}

/* Decrements the TTL, and returns false if it has run out. */
static __noinline bool count_hop(struct __sk_buff *skb, struct outer *outer, enum format format)
{
	if (format == VXLAN)
		return outer->vxlan.ip.ttl-- > 1 && store_ip(skb, &outer->vxlan.ip);
	__u32 entry = bpf_ntohl(outer->labels[0]);

	outer->labels[0] = bpf_htonl(entry - 1);
	return (entry & MPLS_TTL) > 1 && store(skb, ETH_HLEN, outer->labels, sizeof(entry));
}

/* Returns whether this switch sends frames with the same labels out of the port that this one came
 * in by. */
static __always_inline bool is_sent_on(__u32 port, const struct next *next)
{
	struct rule rule;

	if (!next->tunnel || !fetch(&rule, TUNNEL_HEAD, next->tunnel, 0))
		return next->port == port;
	return rule.tunnel.primary == port || (rule.tunnel.is_last && rule.tunnel.bypass == port);
}

/* Counts a frame that matches a rule as a sign of life, so that congestion which drops BFD raises no
 * alarm. A frame that this switch may have sent itself does not count. It is still forwarded, because
 * a frame that leaves a bypass may rightly go back out of the port that it came in by.
 * Returns false if the link is known to be looped back, and the frame is to be dropped. */
static __noinline bool note_liveness(const struct __sk_buff *skb, const struct next *next)
{
	__u32 port = skb->ifindex;
	struct session *session = bpf_map_lookup_elem(&sessions, &port);

	if (!session)
		return true;
	if (is_looped(session))
		return session->status != FAILED && !is_sent_on(port, next);
	if (session->status != ANSWERED)
		return true;
	__u64 now = bpf_ktime_get_ns();

	/* The time is written at most every 100 microseconds, so that processors do not contend for
	 * its cache line. */
	if (now > session->heard_at + 100 * MICROSECOND && !is_sent_on(port, next))
		session->heard_at = now;
	return true;
}

static __always_inline int forward_in_tunnel(struct __sk_buff *skb, struct outer *outer,
					     const struct tunnel_hop *hop)
{
	struct next next = { .port = hop->port };

	if (!note_liveness(skb, &next))
		return drop(EXPIRED);
	if (hop->is_last && !set_tunnel(skb, 0))
		return drop(KERNEL_REFUSED);
	if (!hop->is_last && !count_hop(skb, outer, hop->format))
		return drop(EXPIRED);
	return send_on_link(skb, hop->port, MARK(SEND, 0));
}

/* All 40 bits of the owner are checked, so a stale switch and a reused label cannot mix tenants. */
static __always_inline int end_vxlan(struct __sk_buff *skb, const struct outer *outer, const struct rule *end)
{
	const struct lsp *lsp = &end->lsp;
	const struct vxlan *vxlan = &outer->vxlan;
	__u32 length = ETH_HLEN + bpf_ntohs(vxlan->ip.tot_len);
	bool is_numbered = has_sequence(vxlan);

	if (bpf_ntohl(vxlan->ip.daddr) < VTEP_ADDRESSES || (!is_numbered && vxlan->flags != bpf_htonl(VXLAN_HAS_VNI)))
		return drop(MALFORMED);
	if ((bpf_ntohl(vxlan->vni) & (is_numbered ? ~0xffU : ~0U)) != lsp->owner_low << 8)
		return drop(WRONG_OWNER);
	if (skb->gso_size && (is_numbered || !can_stay_whole(skb, lsp)))
		return segment(skb, MARK(DECAP, 0));
	if (is_numbered && !is_first_to_arrive(vxlan, lsp))
		return TC_ACT_SHOT;
	if (!skb->gso_size && skb->len > length && bpf_skb_change_tail(skb, length, 0))
		return drop(KERNEL_REFUSED);
	if ((lsp->next.flags & TO_SITE) && !enter_site(skb, VXLAN_BYTES, end))
		return TC_ACT_SHOT;
	return decap(skb, VXLAN_BYTES, lsp);
}

static __always_inline int end_mpls(struct __sk_buff *skb, const struct outer *outer, const struct lsp *lsp)
{
	const __u8 *source = outer->eth.h_source;
	__u32 offset = ETH_HLEN + sizeof(outer->labels[0]);

	if ((get24(source) & 0xffff) != lsp->owner_top || get24(source + 3) != lsp->owner_low)
		return drop(WRONG_OWNER);
	if (source[0] == WITH_NSH)
		offset += 2 * sizeof(__be32);
	else if (source[0] != PLAIN)
		return drop(MALFORMED);
	return decap(skb, offset, lsp);
}

/* Acts on a frame's top label. The caller has loaded and checked the outer headers. */
static __always_inline int switch_label(struct __sk_buff *skb, struct outer *outer, enum format format)
{
	bool in_tunnel;
	__u32 label = top_label(outer, format, &in_tunnel);
	int bits = probe_bits(outer);
	struct rule rule;

	if (in_tunnel) {
		if (fetch(&rule, TUNNEL_HOP, label, 0) && rule.tunnel_hop.format == format)
			return forward_in_tunnel(skb, outer, &rule.tunnel_hop);
		return drop(NO_RULE);
	}
	bool is_known = fetch(&rule, LSP_HOP, label, 0) && rule.lsp.format == format;

	if (is_known && format == VXLAN && get24(outer->eth.h_dest) != (0x060000 | rule.lsp.owner_top))
		return drop(WRONG_OWNER);
	if (is_known && !note_liveness(skb, &rule.lsp.next))
		return drop(EXPIRED);
	if (is_known && !rule.lsp.next.selector)
		return count_hop(skb, outer, format) ? forward(skb, &rule.lsp.next) : drop(EXPIRED);
	if (bits != NO_PROBE)
		return end_probe(skb, outer, label, bits);
	if (!is_known)
		return drop(NO_RULE);
	return format == VXLAN ? end_vxlan(skb, outer, &rule) : end_mpls(skb, outer, &rule.lsp);
}
