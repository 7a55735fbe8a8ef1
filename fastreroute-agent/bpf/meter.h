/* The policer of an LSP or of a site, and its counters. */
#pragma once

#include "maps.h"

/* Time is kept in sixteenths of a nanosecond, so that the cost of a small frame at a high rate is
 * not rounded to 0. */
#define TICKS_PER_NS 16
#define TICKS_PER_MS (1000000ULL * TICKS_PER_NS)
/* The policer's burst is the default one: a tenth of a second of traffic, and at least two offloaded
 * packets. The shaper before it applies the burst that a tenant has asked for. */
#define BURST_MS 100
#define LEAST_BURST_BITS 1100000
/* The size of Ethernet, IPv4 and TCP headers with timestamps. An offloaded packet has them once,
 * but each of its segments will have its own. */
#define SEGMENT_HEADERS 66

/* What a packet counts for, once it is encapsulated and cut into segments. */
struct charge {
	__u32 frames, bytes;
	__u64 cost; /* its time at the booked rate, in ticks */
};

static __always_inline __u64 ticks_now(void)
{
	return bpf_ktime_get_ns() * TICKS_PER_NS;
}

/* Each of the packet's segments will grow by `overhead` bytes. */
static __always_inline struct charge charge_for(const struct __sk_buff *skb, __u32 rate_kbps, __u32 overhead)
{
	struct charge charge = { .frames = 1, .bytes = skb->len + overhead };
	__u32 segment = skb->gso_size;

	if (segment && skb->len > SEGMENT_HEADERS) {
		charge.frames = (skb->len - SEGMENT_HEADERS + segment - 1) / segment;
		charge.bytes += (charge.frames - 1) * (SEGMENT_HEADERS + overhead);
	}
	charge.cost = charge.bytes * 8ULL * TICKS_PER_MS / (rate_kbps ?: 1);
	return charge;
}

/* Returns whether a packet is within the booked rate. An LSP's meter has its label for a number. The
 * burst is `bursts` times the default one. */
static __noinline bool police(__u32 number, __u32 rate_kbps, const struct charge *charge, __u32 bursts)
{
	struct meter *meter = bpf_map_lookup_elem(&meters, &number);
	__u64 now = ticks_now(), burst = BURST_MS * TICKS_PER_MS;

	if (!meter || !rate_kbps)
		return false;
	if (rate_kbps < LEAST_BURST_BITS / BURST_MS)
		burst = LEAST_BURST_BITS * TICKS_PER_MS / rate_kbps;

	bpf_spin_lock(&meter->lock);
	if (meter->paid_until < now || meter->rate_kbps != rate_kbps) {
		meter->paid_until = now;
		meter->rate_kbps = rate_kbps;
	}
	bool is_within = meter->paid_until + charge->cost <= now + bursts * burst;

	if (is_within) {
		meter->paid_until += charge->cost;
		meter->frames += charge->frames;
		meter->bytes += charge->bytes;
	} else {
		meter->policed_frames += charge->frames;
	}
	bpf_spin_unlock(&meter->lock);
	return is_within;
}
