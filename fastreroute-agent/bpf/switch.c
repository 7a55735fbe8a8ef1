// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
/* The tc programs of the eBPF data plane.
 *
 *   port_in    every port     a tenant's frame: shape or police,                 shaper.h, meter.h
 *                             then encapsulate and forward                       endpoint.h
 *                             on a hitless line: number, replicate, eliminate    hitless.h
 *                             at a site of a LAN: learn, and switch or flood     addresses.h, lan.h
 *                             on a link: forward, or decapsulate and deliver     transit.h
 *                             hellos and probes; BFD                             probes.h, bfd.h
 *   link_out   every link     no carrier, or dormant: divert to the other path   bypass.h
 *   shaper_in  the shapers    a frame that has waited: police, encapsulate, forward
 *   loop_in    the loop       segments, and the agent's probes
 *   copy_out   the loop       a flooded copy: shape or police, encapsulate, forward  lan.h
 *   clock_in   its other end  BFD's timer                                        bfd.h
 *
 * Labels are read only on links, and only these programs may put one there. */

#include "bfd.h"
#include "bypass.h"
#include "endpoint.h"
#include "lan.h"
#include "probes.h"
#include "transit.h"

/* The kernel lets only a program with a GPL-compatible licence read a device's carrier. */
char licence[] SEC("license") = "GPL";

static __always_inline int from_fabric(struct __sk_buff *skb, struct outer *outer, enum format format)
{
	struct rule rule;
	bool is_link = fetch(&rule, LINK, skb->ifindex, 0);

	/* A tagged frame may be for a link on a VLAN device above this port. */
	if (skb->vlan_present)
		return PASS;
	if (!load_outer(skb, outer, format))
		return drop(is_link ? MALFORMED : FORGED);
	int bits = probe_bits(outer);

	if (bits == DISCOVERY && (is_link || fetch(&rule, DISCOVERY_PORT, skb->ifindex, 0)))
		return receive_discovery(skb, &outer->vxlan.ip);
	if (!is_link)
		return drop(FORGED);
	if (bits == HELLO)
		return answer_hello(skb, &outer->vxlan.ip, rule.link.stamp);
	if (bits == (HELLO | RETURNING))
		check_echo(skb, &outer->vxlan.ip, rule.link.stamp);
	else
		count_received(skb);
	if (bits == TRACED || bits == (TRACED | RETURNING))
		tell_agent(skb, COPY);
	return switch_label(skb, outer, format);
}

/* Forwards a frame that one of its port's VLAN selectors has matched. */
static __always_inline int from_attachment(struct __sk_buff *skb, __u32 selector, const struct ethhdr *eth)
{
	struct rule ingress;

	if (!fetch(&ingress, CLASSIFIER, skb->ifindex, selector))
		return drop(NO_RULE);
	if (!ingress.classifier.label && !switch_in_lan(skb, &ingress, eth))
		return TC_ACT_SHOT;
	return from_tenant(skb, &ingress);
}

SEC("classifier")
int port_in(struct __sk_buff *skb)
{
	struct outer outer = {};

	if (!load_ethernet(skb, &outer.eth))
		return PASS;
	enum format format = format_of(&outer.eth);
	__u32 selector = selector_of(skb, skb->ifindex);

	if (selector)
		return format ? drop(FORGED) : from_attachment(skb, selector, &outer.eth);
	if (format)
		return from_fabric(skb, &outer, format);
	return is_bfd(&outer.eth) && !skb->vlan_present ? receive_bfd(skb) : PASS;
}

SEC("classifier")
int link_out(struct __sk_buff *skb)
{
	enum mark_action action = ACTION_OF(skb->mark);
	struct settings *set = only_element(&settings);
	struct ethhdr eth;

	/* With nothing sent on a dormant port, the far end's BFD and hellos find the link down too. */
	if (action == SEND)
		return is_dormant(device_of(skb)) ? drop(NO_PORT) : PASS;
	if (!set || !load_ethernet(skb, &eth))
		return PASS;
	/* Open vSwitch would accept a forged header under one or two VLAN tags, so the check looks
	 * past those. */
	for (__u32 tags = 1; tags <= 2 && is_vlan(eth.h_proto); tags++)
		bpf_skb_load_bytes(skb, TYPE_OFFSET + tags * sizeof(struct tag), &eth.h_proto, sizeof(eth.h_proto));
	if (!format_of(&eth))
		return is_bfd(&eth) && set->bfd_us ? drop(FORGED) : PASS;
	/* Any other such frame comes from the machine's own stack, or from a bridge that has this
	 * port. */
	if (action != TRY_PRIMARY && action != TRY_BYPASS)
		return drop(FORGED);
	struct net_device *device = device_of(skb);

	if (!has_carrier(device) || is_dormant(device))
		return take_other_way(skb);
	skb->mark = MARK(SEND, 0);
	return PASS;
}

SEC("classifier")
int loop_in(struct __sk_buff *skb)
{
	enum mark_action action = ACTION_OF(skb->mark);
	__u32 label = skb->mark & LABEL_MASK;
	struct outer outer = {};
	struct rule rule;
	bool in_tunnel;

	if (action == ENCAP || action == REPLICATE) {
		if (!fetch(&rule, LSP_HEAD, label, 0) || rule.lsp.next.selector)
			return drop(NO_RULE);
		return action == ENCAP ? encap(skb, label, &rule.lsp, true) : replicate(skb, &rule, true);
	}
	if ((action != DECAP && action != SEND) || skb->gso_size || !load_ethernet(skb, &outer.eth))
		return TC_ACT_SHOT;
	enum format format = format_of(&outer.eth);

	if (!format || !load_outer(skb, &outer, format))
		return drop(MALFORMED);
	if (action == DECAP)
		return switch_label(skb, &outer, format);
	label = top_label(&outer, format, &in_tunnel);
	return find_origin(&rule, label) ? send_probe(skb, label, &rule) : drop(NO_RULE);
}

SEC("classifier")
int copy_out(struct __sk_buff *skb)
{
	enum mark_action action = ACTION_OF(skb->mark);

	return action == FLOOD || action == ANNOUNCE || action == REPORT_LOOP ? from_flood(skb) : PASS;
}

SEC("classifier")
int shaper_in(struct __sk_buff *skb)
{
	return from_shaper(skb);
}

SEC("classifier")
int clock_in(struct __sk_buff *skb)
{
	return tick(skb);
}
