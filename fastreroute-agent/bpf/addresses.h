/* The table in which each site of a LAN learns where addresses are. Only these programs add to it, so
 * it needs no agent.
 *
 * All sites share one map, so the attachment and each pseudowire of a site have a quota in it. A quota
 * is a row of slots, and every learnt address holds one. A new address takes the first slot that has
 * never been used. Once there is none, it takes a slot whose address has moved or aged out. */
#pragma once

#include "frame.h"
#include "meter.h"

/* forwarding/src/lan.rs explains these four. */
#define ANNOUNCEMENT 0x035353000001
#define LOOP_NOTICE 0x035353000002
#define MAX_MOVES 5
#define MOVE_SECONDS 10
#define OWN_ATTACHMENT 0
/* One frame tries this many slots, and the next frame goes on from there. */
#define SLOTS_PER_FRAME 32
/* The search for a free slot goes in steps of this prime, which is larger than any quota. So it visits
 * every slot, and is not held up by a run of hosts that were learnt together and all stay. */
#define SLOT_STRIDE 16411

/* A port by which frames come to a site: its attachment, or one of its pseudowires. */
struct site_port {
	struct quota_key key;
	__u32 max_addresses, timeout_seconds;
};

enum learning { ALREADY_KNOWN, NEWLY_LEARNT, NO_ROOM, KEEPS_MOVING };

static __always_inline __u32 seconds_now(void)
{
	return bpf_ktime_get_coarse_ns() / 1000000000;
}

static __always_inline bool is_multicast(__u64 address)
{
	return address >> 40 & 1;
}

static __always_inline __u64 id_of(const struct site *site)
{
	return (__u64)site->id_high << 32 | site->id_low;
}

/* Returns an address that a site knows, unless it has aged out. */
static __always_inline struct address *find_address(__u64 site, __u64 address, __u32 now)
{
	struct address_key key = { site, address };
	struct address *known = bpf_map_lookup_elem(&addresses, &key);

	return known && known->expires_at >= now ? known : NULL;
}

/* Deletes a slot's address if that has aged out. Returns whether the slot is now free. */
static __always_inline bool vacate(const struct slot_key *slot, __u64 holder, __u32 now)
{
	struct address_key key = { slot->site, holder };
	struct address *known = bpf_map_lookup_elem(&addresses, &key);

	if (!known || known->peer != slot->peer || known->slot != slot->slot)
		return true;
	if (known->expires_at >= now)
		return false;
	bpf_map_delete_elem(&addresses, &key);
	return true;
}

static __always_inline __u32 next_slot(struct quota *quota, __u32 max_addresses)
{
	bpf_spin_lock(&quota->lock);
	if (quota->used_slots < max_addresses)
		quota->last_slot = quota->used_slots++;
	else
		quota->last_slot = (quota->last_slot + SLOT_STRIDE) % max_addresses;
	__u32 slot = quota->last_slot;

	bpf_spin_unlock(&quota->lock);
	return slot;
}

/* Gives an address the next slot of a quota, if that is free. The address is written before the slot,
 * so that another processor never finds the slot's new holder missing. */
static __noinline bool try_slot(const struct site_port *port, struct quota *quota, __u64 address,
				struct address *learnt)
{
	struct address_key key = { port->key.site, address };
	struct slot_key slot = { port->key.site, port->key.peer, next_slot(quota, port->max_addresses) };
	__u64 holder = 0;

	bpf_map_update_elem(&address_slots, &slot, &holder, BPF_NOEXIST);
	__u64 *held = bpf_map_lookup_elem(&address_slots, &slot);

	if (!held)
		return false;
	holder = READ_ONCE(*held);
	learnt->slot = slot.slot;
	if (!vacate(&slot, holder, seconds_now()) || bpf_map_update_elem(&addresses, &key, learnt, BPF_ANY))
		return false;
	bpf_spin_lock(&quota->lock);
	bool is_ours = *held == holder;

	if (is_ours)
		*held = address;
	bpf_spin_unlock(&quota->lock);
	if (!is_ours)
		bpf_map_delete_elem(&addresses, &key);
	return is_ours;
}

static __always_inline bool add_address(const struct site_port *port, __u64 address, struct address *learnt)
{
	struct quota empty = {};

	bpf_map_update_elem(&address_quotas, &port->key, &empty, BPF_NOEXIST);
	struct quota *quota = bpf_map_lookup_elem(&address_quotas, &port->key);

	for (int tries = 0; quota && tries < SLOTS_PER_FRAME; tries++) {
		if (try_slot(port, quota, address, learnt))
			return true;
	}
	return false;
}

/* Records that a frame from `address` has come in by `port`. */
static __noinline enum learning learn(const struct site_port *port, __u64 address)
{
	__u32 now = seconds_now();
	struct address *known = find_address(port->key.site, address, now);
	struct address learnt = { .peer = port->key.peer, .expires_at = now + port->timeout_seconds };

	if (known && known->peer == learnt.peer) {
		/* The time changes once a second, so processors do not contend for its cache line. */
		if (known->expires_at != learnt.expires_at)
			known->expires_at = learnt.expires_at;
		return ALREADY_KNOWN;
	}
	if (known && now - known->moved_at <= MOVE_SECONDS) {
		learnt.moves = known->moves;
		learnt.moved_at = known->moved_at;
	}
	if (known && learnt.peer == OWN_ATTACHMENT) {
		if (learnt.moves++ >= MAX_MOVES)
			return KEEPS_MOVING;
		learnt.moved_at = now;
	}
	return add_address(port, address, &learnt) ? NEWLY_LEARNT : NO_ROOM;
}

static __always_inline __u64 peer_id(const struct lsp *lsp, __u32 label)
{
	return ((__u64)lsp->owner_top << 24 | lsp->owner_low) << 1 | (label & 1);
}

/* Fetches the classifier that sends a site's frames into one of its pseudowires. */
static __always_inline bool fetch_peer(struct rule *rule, __u64 peer)
{
	return fetch(rule, CLASSIFIER, peer, PEER << 24 | peer >> 32);
}

static __always_inline bool is_peer_of(const struct rule *peer, __u64 site)
{
	return ((__u64)peer->classifier.site_high << 32 | peer->classifier.site_low) == site;
}

/* A site's policers have twice the default burst, so that it is a pseudowire's shaper that slows TCP. */
static __noinline bool police_site(const struct __sk_buff *skb, __u32 meter, __u32 rate_kbps, __u32 overhead)
{
	struct charge charge = charge_for(skb, rate_kbps, overhead + (skb->vlan_present ? sizeof(struct tag) : 0));

	return police(meter, rate_kbps, &charge, 2);
}

/* Counts a frame that is dropped in any case, with a meter whose verdict is ignored. */
static __always_inline void count_drop(const struct __sk_buff *skb, __u32 meter)
{
	police_site(skb, meter, 1, 0);
}

/* Learns from a frame that has come over a pseudowire to a site, and returns whether to deliver it. The
 * tenant's frame starts at `offset`. */
static __noinline bool enter_site(const struct __sk_buff *skb, __u32 offset, const struct rule *end)
{
	struct site_port port = { .key.peer = peer_id(&end->lsp, end->key.id ^ 1) };
	struct rule rule;
	__u8 header[TYPE_OFFSET];

	if (bpf_skb_load_bytes(skb, offset, header, sizeof(header)) ||
	    !fetch(&rule, CLASSIFIER, end->lsp.next.port, end->lsp.next.selector) || rule.site.no_label)
		return false;
	bool is_loop_notice = get48(header) == LOOP_NOTICE;
	bool is_announcement = is_loop_notice || get48(header) == ANNOUNCEMENT;
	bool is_delivered = !is_announcement && police_site(skb, rule.site.first_meter + RECEIVED, rule.site.rate_kbps, 0);
	__u64 address = get48(header + ETH_ALEN);

	port.key.site = id_of(&rule.site);
	port.timeout_seconds = rule.site.timeout_seconds;
	if (is_announcement) {
		struct address *known = find_address(port.key.site, address, seconds_now());

		/* An announcement only corrects what is known, so sites that never hear from a host do not learn it. */
		if (!known)
			return false;
		/* If the address has lately moved to this site, its next move here is one too many. */
		if (is_loop_notice && known->moves)
			known->moves = MAX_MOVES;
	}
	if (fetch_peer(&rule, port.key.peer) && is_peer_of(&rule, port.key.site)) {
		port.max_addresses = rule.classifier.max_addresses;
		learn(&port, address);
	}
	return is_delivered;
}
