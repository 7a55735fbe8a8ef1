/* Switches the frames that a site sends into its LAN.
 *
 * A frame for a learnt address goes into that address's pseudowire, by the classifier that the
 * pseudowire has under a PEER selector. From there on it is treated as a line's frame. To flood a frame,
 * a clone for each pseudowire is sent to the loop, where copy_out takes it before it is transmitted. */
#pragma once

#include "addresses.h"
#include "endpoint.h"

/* Sends a copy of the frame into each of a site's pseudowires, if that is within its flood limit. The
 * pseudowire `skipped` gets none. A clone's mark and priority hold the id of its peer. */
static __noinline void flood(struct __sk_buff *skb, const struct site *site, enum mark_action action, __u64 skipped)
{
	__u64 id = id_of(site);
	/* A lookup can miss while the agent replaces the list, so it is tried twice. */
	struct peers *peers = bpf_map_lookup_elem(&site_peers, &id) ?: bpf_map_lookup_elem(&site_peers, &id);
	struct settings *set = only_element(&settings);

	if (!peers || !set || !police_site(skb, site->first_meter + FLOODED, site->flood_kbps, VXLAN_BYTES))
		return;
	for (__u32 at = 0; at < MAX_PEERS && at < peers->count; at++) {
		__u64 peer = READ_ONCE(peers->ids[at]);

		/* Like a rule's memory, a list's may be reused for another site while it is being read. */
		if (READ_ONCE(peers->site) != id)
			break;
		if (peer == skipped)
			continue;
		skb->mark = MARK(action, peer >> 32);
		skb->priority = peer;
		bpf_clone_redirect(skb, set->segmenter, 0);
	}
	skb->priority = 0;
}

/* Takes a clone that `flood` has made. */
static __always_inline int from_flood(struct __sk_buff *skb)
{
	__u64 peer = (__u64)(skb->mark & LABEL_MASK) << 32 | skb->priority;
	__u8 destination[ETH_ALEN];
	struct rule ingress;
	__u64 address = ACTION_OF(skb->mark) == ANNOUNCE ? ANNOUNCEMENT : LOOP_NOTICE;

	put48(destination, address >> 24, address & 0xffffff);
	if (ACTION_OF(skb->mark) != FLOOD && bpf_skb_store_bytes(skb, 0, destination, ETH_ALEN, 0))
		return drop(KERNEL_REFUSED);
	skb->priority = 0;
	return fetch_peer(&ingress, peer) ? from_tenant(skb, &ingress) : drop(NO_RULE);
}

/* Learns from a site's frame, and floods it if its destination is not known. Returns whether the frame
 * is instead to go into one pseudowire, whose classifier then replaces the site's `rule`. */
static __noinline bool switch_in_lan(struct __sk_buff *skb, struct rule *rule, const struct ethhdr *eth)
{
	const struct site *site = &rule->site;
	struct site_port port = { { id_of(site), OWN_ATTACHMENT }, site->max_addresses, site->timeout_seconds };

	if (is_multicast(get48(eth->h_source)) || (site->untag && bpf_skb_vlan_pop(skb))) {
		drop(MALFORMED);
		return false;
	}
	if (!police_site(skb, site->first_meter + SENT, site->rate_kbps, VXLAN_BYTES))
		return false;
	enum learning learning = learn(&port, get48(eth->h_source));

	if (learning == NO_ROOM || learning == KEEPS_MOVING) {
		count_drop(skb, site->first_meter + (learning == NO_ROOM ? OVER_ADDRESS_LIMIT : LOOPED));
		if (learning == KEEPS_MOVING && is_multicast(get48(eth->h_dest)))
			flood(skb, site, REPORT_LOOP, OWN_ATTACHMENT);
		return false;
	}
	struct address *known = find_address(port.key.site, get48(eth->h_dest), seconds_now());

	if (!known) {
		flood(skb, site, FLOOD, OWN_ATTACHMENT);
		return false;
	}
	__u64 peer = READ_ONCE(known->peer);

	/* The other sites may know this source at the place that it has just left. The site that gets the
	 * frame itself needs no announcement, and one more copy would exceed the send limit. */
	if (learning == NEWLY_LEARNT)
		flood(skb, site, ANNOUNCE, peer);
	return peer != OWN_ATTACHMENT && fetch_peer(rule, peer) && is_peer_of(rule, port.key.site);
}
