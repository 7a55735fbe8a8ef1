/* The two ends of an LSP, where a tenant's frame is encapsulated, and where it is decapsulated and
 * delivered.
 *
 * An offloaded packet is encapsulated whole, and the NIC or the kernel segments it afterwards. If the
 * kernel cannot do that, as for MPLS or a tenant's own tunnel, the packet is segmented first. */
#pragma once

#include "addresses.h"
#include "bypass.h"
#include "frame.h"
#include "hitless.h"
#include "meter.h"
#include "shaper.h"

#define VXLAN_BYTES (sizeof(struct vxlan) + ETH_HLEN)
#define LARGEST_PACKET 0xffff

/* A tenant's Ethernet header, with the tags that were taken out of it. */
struct inner {
	struct ethhdr eth;
	struct tag tags[MAX_TAGS];
	__u32 tag_count;
};

/* Sends a packet into the veth pair of src/ebpf/veth_pairs.rs, where the kernel segments it. The
 * segments reach loop_in with this mark, and need no offload. */
static __always_inline int segment(struct __sk_buff *skb, __u32 mark)
{
	struct settings *set = only_element(&settings);

	skb->mark = mark;
	return set ? bpf_redirect(set->segmenter, 0) : TC_ACT_SHOT;
}

static __always_inline bool take_tags(struct __sk_buff *skb, struct inner *inner)
{
	__u32 count = 0;

	for (; count < MAX_TAGS && skb->vlan_present; count++) {
		inner->tags[count] = (struct tag){ skb->vlan_proto, bpf_htons(skb->vlan_tci) };
		if (bpf_skb_vlan_pop(skb))
			return false;
	}
	inner->tag_count = count;
	return !skb->vlan_present && load_ethernet(skb, &inner->eth);
}

static __always_inline bool give_tags_back(struct __sk_buff *skb, const struct inner *inner)
{
	for (int at = MAX_TAGS - 1; at >= 0; at--) {
		const struct tag *tag = &inner->tags[at];

		if (at < (int)inner->tag_count && bpf_skb_vlan_push(skb, tag->type, bpf_ntohs(tag->control)))
			return false;
	}
	return true;
}

static __noinline bool store_inner(struct __sk_buff *skb, __u32 offset, const struct inner *inner)
{
	__u64 tag_bytes = inner->tag_count * sizeof(struct tag);

	if (!tag_bytes)
		return store(skb, offset, &inner->eth, ETH_HLEN);
	return tag_bytes <= sizeof(inner->tags) && store(skb, offset, &inner->eth, TYPE_OFFSET) &&
	       store(skb, offset + TYPE_OFFSET, inner->tags, tag_bytes) &&
	       store(skb, offset + TYPE_OFFSET + tag_bytes, &inner->eth.h_proto, sizeof(__be16));
}

/* Makes room for VXLAN so that offloads still work. The kernel refuses if there is a tunnel already. */
static __always_inline bool grow_with_offloads(struct __sk_buff *skb, __u32 tag_bytes)
{
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 |
		      BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
		      BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN + tag_bytes);

	return skb->len + VXLAN_BYTES + tag_bytes <= LARGEST_PACKET &&
	       !bpf_skb_adjust_room(skb, VXLAN_BYTES + tag_bytes, BPF_ADJ_ROOM_MAC, flags);
}

static __noinline bool store_vxlan(struct __sk_buff *skb, __u32 label, const struct lsp *lsp, __u32 hash,
				   const struct sequence *sequence)
{
	struct outer outer = { .eth.h_proto = bpf_htons(ETH_P_IP) };
	__u32 length = skb->len - ETH_HLEN;

	set_lsp_address(&outer.eth, lsp->owner_top, label);
	put48(outer.eth.h_source, FABRIC_PREFIX, 0);
	outer.vxlan.ip = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tot_len = bpf_htons(length),
		.frag_off = bpf_htons(DONT_FRAGMENT),
		.ttl = 255,
		.protocol = IPPROTO_UDP,
		.saddr = bpf_htonl(VTEP_ADDRESSES),
		.daddr = bpf_htonl(VTEP_ADDRESSES | label),
	};
	/* The source port spreads a tenant's flows over a bond's members and a NIC's queues. */
	outer.vxlan.udp.source = bpf_htons(0xc000 | hash >> 18);
	outer.vxlan.udp.dest = bpf_htons(UDP_PORT);
	outer.vxlan.udp.len = bpf_htons(length - sizeof(struct iphdr));
	outer.vxlan.flags = bpf_htonl(VXLAN_HAS_VNI);
	outer.vxlan.vni = bpf_htonl(lsp->owner_low << 8);
	if (sequence)
		put_sequence(&outer.vxlan, sequence);
	set_checksum(&outer.vxlan.ip);
	return store_ethernet(skb, &outer.eth) && store(skb, ETH_HLEN, &outer.vxlan, sizeof(outer.vxlan));
}

/* Open vSwitch would take a tenant's own labels for part of the stack, so NSH hides them. */
static __noinline bool encap_mpls(struct __sk_buff *skb, __u32 label, const struct lsp *lsp,
				    const struct inner *inner)
{
	__be32 words[] = { bpf_htonl(label << 12 | BOTTOM_OF_STACK | MPLS_TTL), bpf_htonl(NSH_BASE),
			   bpf_htonl(NSH_PATH) };
	struct ethhdr eth = { .h_proto = bpf_htons(ETH_P_MPLS_UC) };
	bool needs_nsh = is_mpls(inner->eth.h_proto);
	__u32 length = needs_nsh ? sizeof(words) : sizeof(words[0]);

	put48(eth.h_dest, FABRIC_PREFIX, 0);
	put48(eth.h_source, (needs_nsh ? WITH_NSH : PLAIN) << 16 | lsp->owner_top, lsp->owner_low);
	return resize(skb, length + ETH_HLEN + inner->tag_count * sizeof(struct tag), eth.h_proto) &&
	       store_ethernet(skb, &eth) && store(skb, ETH_HLEN, words, length) &&
	       store_inner(skb, ETH_HLEN + length, inner);
}

enum encap_result { ENCAPSULATED, NEEDS_SEGMENTS, BAD_TAGS, ENCAP_FAILED };

/* `sequence` is NULL unless the frame is on a hitless line. */
static __noinline enum encap_result add_headers(struct __sk_buff *skb, __u32 label, const struct lsp *lsp,
					    bool is_segmented, const struct sequence *sequence)
{
	__u32 hash = bpf_get_hash_recalc(skb);
	struct inner inner = {};

	if (!take_tags(skb, &inner))
		return BAD_TAGS;
	__u32 tag_bytes = inner.tag_count * sizeof(struct tag);
	__be16 type = inner.eth.h_proto;
	bool may_need_offloads = !is_segmented && (is_ip(type) || is_mpls(type) || skb->gso_size);

	if (may_need_offloads && !(lsp->format == VXLAN && grow_with_offloads(skb, tag_bytes)))
		return give_tags_back(skb, &inner) ? NEEDS_SEGMENTS : ENCAP_FAILED;
	if (lsp->format == MPLS)
		return encap_mpls(skb, label, lsp, &inner) ? ENCAPSULATED : ENCAP_FAILED;
	if (!may_need_offloads && !resize(skb, VXLAN_BYTES + tag_bytes, bpf_htons(ETH_P_IP)))
		return ENCAP_FAILED;
	if (!store_vxlan(skb, label, lsp, hash, sequence))
		return ENCAP_FAILED;
	return store_inner(skb, VXLAN_BYTES, &inner) ? ENCAPSULATED : ENCAP_FAILED;
}

/* Disposes of a frame that has not been encapsulated. If it has to be segmented first, its segments
 * get this mark. */
static __always_inline int segment_or_drop(struct __sk_buff *skb, enum encap_result result, __u32 mark)
{
	if (result == NEEDS_SEGMENTS)
		return segment(skb, mark);
	return drop(result == BAD_TAGS ? MALFORMED : KERNEL_REFUSED);
}

static __always_inline int encap(struct __sk_buff *skb, __u32 label, const struct lsp *lsp, bool is_segmented)
{
	enum encap_result result = add_headers(skb, label, lsp, is_segmented, NULL);

	return result == ENCAPSULATED ? forward(skb, &lsp->next) : segment_or_drop(skb, result, MARK(ENCAP, label));
}

/* Numbers a frame of a hitless line, and sends it into the LSP of `head` and into the line's second
 * LSP. If the first LSP's head is missing, `head` is the second's, and one copy is sent. An offloaded packet is segmented first,
 * because its segments would otherwise share one number. */
static __always_inline int replicate(struct __sk_buff *skb, const struct rule *head, bool is_segmented)
{
	__u32 label = head->key.id;

	if (skb->gso_size)
		return is_segmented ? drop(KERNEL_REFUSED) : segment(skb, MARK(REPLICATE, label));
	struct second_path second = {};
	bool has_second = find_second_path(&second, head->lsp.owner_top, head->lsp.owner_low);
	/* The frame is built as the second copy, cloned, and then rewritten as the first. */
	struct sequence sequence = { .is_second_copy = has_second };

	if (!take_number(&sequence, &head->lsp))
		return drop(NO_RULE);
	enum encap_result result =
		add_headers(skb, has_second ? second.label : label, &head->lsp, is_segmented, &sequence);

	if (result != ENCAPSULATED)
		return segment_or_drop(skb, result, MARK(REPLICATE, label));
	if (has_second && second.label != label) {
		/* `send_on_link` only checks the port, and marks and counts the frame. */
		if (send_on_link(skb, second.port, MARK(SEND, 0)) == TC_ACT_REDIRECT)
			bpf_clone_redirect(skb, second.port, 0);
		if (!make_first_copy(skb, label))
			return drop(KERNEL_REFUSED);
	}
	return send_on_link(skb, head->lsp.next.port, MARK(SEND, 0));
}

static __always_inline bool has_priority_tag(const struct __sk_buff *skb)
{
	return skb->vlan_present && !(skb->vlan_tci & VLAN_MASK);
}

/* Hands over a tenant's own frame. As on a bridge, a VLAN's tag replaces a priority tag and keeps its
 * priority, and an `untagged` attachment takes a priority tag off.
 *
 * With a range, untagged frames or the rest of a port, frames keep their tags, so the far end could send
 * any tag. Only frames that the selector would have taken in pass. A tag under a priority tag does not
 * pass, because a receiver that strips the priority tag would take the frame for that VLAN's. */
static __noinline int deliver(struct __sk_buff *skb, const struct lsp *lsp)
{
	__u32 selector = lsp->next.selector;

	if (KIND_OF(selector) == ONE_VLAN) {
		__be16 type = bpf_htons(ETH_P_8021Q);
		__u32 control = selector & VLAN_MASK;

		if (lsp->tagged) {
			if (!skb->vlan_present)
				return drop(WRONG_VLAN);
			type = skb->vlan_proto;
		}
		if (lsp->tagged || has_priority_tag(skb)) {
			control |= skb->vlan_tci & ~VLAN_MASK;
			if (bpf_skb_vlan_pop(skb))
				return drop(KERNEL_REFUSED);
		}
		if (bpf_skb_vlan_push(skb, type, control))
			return drop(KERNEL_REFUSED);
	} else if (KIND_OF(selector) != WHOLE_PORT) {
		if (selector_of(skb, lsp->next.port) != selector || (has_priority_tag(skb) && is_vlan(skb->protocol)))
			return drop(WRONG_VLAN);
		if (KIND_OF(selector) == UNTAGGED && skb->vlan_present && bpf_skb_vlan_pop(skb))
			return drop(KERNEL_REFUSED);
	}
	return output(skb, lsp->next.port, 0, sizeof(struct tag));
}

/* Returns whether an offloaded packet can be delivered without segmenting it. No helper makes the
 * kernel forget that the packet was in a tunnel. That does no harm to TCP on its way into a veth,
 * but could mislead a NIC. The kernel refuses to resize the segments of any other protocol. */
static __always_inline bool can_stay_whole(struct __sk_buff *skb, const struct lsp *lsp)
{
	return (lsp->next.flags & TO_VETH) && !bpf_skb_adjust_room(skb, 0, BPF_ADJ_ROOM_MAC, 0);
}

/* Takes off the headers before `offset`, where the tenant's frame starts. */
static __noinline int decap(struct __sk_buff *skb, __u32 offset, const struct lsp *lsp)
{
	struct ethhdr eth;

	if (bpf_skb_load_bytes(skb, offset, &eth, ETH_HLEN))
		return drop(MALFORMED);
	if (is_vlan(eth.h_proto) && skb->len < offset + ETH_HLEN + sizeof(struct tag))
		return drop(MALFORMED);
	if (!resize(skb, -(int)offset, eth.h_proto) || bpf_skb_store_bytes(skb, 0, &eth, TYPE_OFFSET, 0))
		return drop(KERNEL_REFUSED);
	return deliver(skb, lsp);
}

static __always_inline struct charge charge_on(const struct __sk_buff *skb, const struct lsp *head)
{
	__u32 overhead = head->format == VXLAN && !head->next.selector ? VXLAN_BYTES : 0;

	return charge_for(skb, head->rate_kbps, overhead + (skb->vlan_present ? sizeof(struct tag) : 0));
}

/* Finds the head that polices a classifier's frames. A hitless line is policed once, at the lower of
 * its two heads' rates, which differ while a change has reached only one path. If its first head is
 * missing, the second takes its place. */
static __always_inline bool find_head(struct rule *head, struct classifier *classifier)
{
	bool is_found = fetch(head, LSP_HEAD, classifier->label, 0);
	struct second_path second;

	if (!classifier->is_hitless || !find_second_path(&second, classifier->owner_top, classifier->owner_low))
		return is_found;
	if (!is_found) {
		classifier->label = second.label;
		return fetch(head, LSP_HEAD, second.label, 0);
	}
	if (second.rate_kbps < head->lsp.rate_kbps)
		head->lsp.rate_kbps = second.rate_kbps;
	return true;
}

static __always_inline int police_and_send(struct __sk_buff *skb, const struct classifier *classifier,
					   const struct rule *head, const struct charge *charge)
{
	if (!police(head->key.id, head->lsp.rate_kbps, charge, 1))
		return TC_ACT_SHOT;
	if ((head->lsp.next.flags & TO_SITE) && !enter_site(skb, 0, head))
		return TC_ACT_SHOT;
	if (classifier->is_hitless)
		return replicate(skb, head, false);
	return head->lsp.next.selector ? deliver(skb, &head->lsp) : encap(skb, head->key.id, &head->lsp, false);
}

/* Shapes, polices and forwards a frame that has matched the classifier `ingress`. */
static __always_inline int from_tenant(struct __sk_buff *skb, struct rule *ingress)
{
	struct rule head;

	if (!find_head(&head, &ingress->classifier))
		return drop(NO_RULE);
	if (head.lsp.owner_top != ingress->classifier.owner_top ||
	    head.lsp.owner_low != ingress->classifier.owner_low)
		return drop(WRONG_OWNER);
	if (ingress->classifier.untag && bpf_skb_vlan_pop(skb))
		return drop(MALFORMED);
	struct charge charge = charge_on(skb, &head.lsp);

	/* The shaper has a copy, so the frame itself must go no further. */
	if (shape(skb, ingress, charge.cost))
		return TC_ACT_SHOT;
	return police_and_send(skb, &ingress->classifier, &head, &charge);
}

/* Polices and forwards a frame that has left its shaper. It takes the path that its pseudowire has
 * now. The attachment may have passed to another pseudowire meanwhile, so both the shaper's number and
 * the low 16 bits of the owner must match. The number is the owner modulo an odd count, so two owners
 * match in both only if they are about two thousand million apart. */
static __always_inline int from_shaper(struct __sk_buff *skb)
{
	__u32 number = SHAPER_OF(skb->mark);
	struct shaper *shaper = bpf_map_lookup_elem(&shapers, &number);
	struct rule ingress, head;

	if (!number || !shaper)
		return TC_ACT_SHOT;
	if (!fetch(&ingress, CLASSIFIER, shaper->port, shaper->selector) || !find_head(&head, &ingress.classifier))
		return drop(NO_RULE);
	if (skb->mark != SHAPED_MARK(ingress.classifier.shaper, head.lsp.owner_low))
		return drop(WRONG_OWNER);
	struct charge charge = charge_on(skb, &head.lsp);

	keep_busy(shaper, ticks_now() + charge.cost);
	return police_and_send(skb, &ingress.classifier, &head, &charge);
}
