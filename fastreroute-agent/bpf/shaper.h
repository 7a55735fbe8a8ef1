/* The way into and out of a pseudowire's shaper, which is a class of the htb qdisc on the veth pair
 * of src/ebpf/veth_pairs.rs. Frames that are within the booked rate go past it. */
#pragma once

#include "meter.h"

/* The major number of the htb qdisc, as src/queues/shapers.rs sets it. */
#define SHAPER_QDISC 0x10000
/* A tenant may be this far ahead of its rate before its frames go through the shaper. */
#define TOLERANCE_TICKS TICKS_PER_MS
/* After a pause this long the shaper is empty, so a frame that goes past it overtakes no other. */
#define IDLE_TICKS (50 * TICKS_PER_MS)

/* In the shaper, a frame's mark holds the shaper's number and the low bits of the frame's owner. */
#define SHAPED_MARK(shaper, owner_low) ((shaper) << 16 | ((owner_low) & 0xffff))
#define SHAPER_OF(mark) ((mark) >> 16)

static __always_inline void keep_busy(struct shaper *shaper, __u64 until)
{
	if (shaper->busy_until < until + IDLE_TICKS)
		shaper->busy_until = until + IDLE_TICKS;
}

/* Hands a frame to its shaper if the tenant is ahead of its rate, or if earlier frames may still be
 * waiting there. Returns whether it did. */
static __noinline bool shape(struct __sk_buff *skb, const struct rule *ingress, __u64 cost)
{
	const struct classifier *classifier = &ingress->classifier;
	struct shaper *shaper = bpf_map_lookup_elem(&shapers, &classifier->shaper);
	struct meter *meter = bpf_map_lookup_elem(&meters, &classifier->label);
	__u32 *device = only_element(&shaper_device);
	__u64 now = ticks_now();
	__u32 mtu = 0;

	if (!classifier->shaper || !shaper || !meter || !device || !*device)
		return false;
	__u64 paid_until = READ_ONCE(meter->paid_until);
	__u64 debt = paid_until > now ? paid_until - now : 0;

	if (debt + cost <= TOLERANCE_TICKS && now >= shaper->busy_until)
		return false;
	/* If someone has deleted the veth pair, the policer does the work alone. */
	if (bpf_check_mtu(skb, *device, &mtu, 0, 0) < 0)
		return false;
	keep_busy(shaper, now);
	shaper->port = ingress->key.id;
	shaper->selector = ingress->key.selector;
	skb->priority = SHAPER_QDISC | classifier->shaper;
	skb->mark = SHAPED_MARK(classifier->shaper, classifier->owner_low);
	/* A copy is sent, because the frame itself may belong to a socket on this machine. That socket
	 * would block while the frame waits, whichever virtual link its next frame is for. */
	bpf_clone_redirect(skb, *device, 0);
	return true;
}
