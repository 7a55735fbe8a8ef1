/* The choice between a link and its bypass, which is made afresh for each frame. */
#pragma once

#include "bfd.h"
#include "counters.h"
#include "frame.h"

#include <bpf/bpf_core_read.h>

/* The loader finds where these fields are in the running kernel. */
struct net_device {
	unsigned long state;
	unsigned char operstate; /* a whole word in newer kernels */
} __attribute__((preserve_access_index));

struct sk_buff {
	struct net_device *dev;
} __attribute__((preserve_access_index));

/* The bits of a device's state. While a change is pending, its queues may still drop everything. */
enum { STARTED = 1, PRESENT = 2, NO_CARRIER = 4, CHANGE_PENDING = 8, DORMANT = 16 };
/* The operational states of RFC 2863 in which a port with a carrier is not to be used. */
enum { OPER_TESTING = 4, OPER_DORMANT = 5 };

/* A program sees only the device that it runs on, so a link is checked only on the way out. */
static __always_inline struct net_device *device_of(struct __sk_buff *skb)
{
	struct net_device *device = NULL;

	bpf_probe_read_kernel(&device, sizeof(device), &((struct sk_buff *)skb)->dev);
	return device;
}

/* A daemon such as an 802.1X supplicant sets this state, which leaves the carrier on. */
static __always_inline bool is_dormant(struct net_device *device)
{
	__u64 state = BPF_CORE_READ_BITFIELD_PROBED(device, operstate);

	return state == OPER_DORMANT || state == OPER_TESTING;
}

static __always_inline bool has_carrier(struct net_device *device)
{
	unsigned long state = 0;

	bpf_probe_read_kernel(&state, sizeof(state), &device->state);
	return (state & (STARTED | PRESENT | NO_CARRIER | CHANGE_PENDING | DORMANT)) == (STARTED | PRESENT);
}

/* Returns a value below 0 if the port is gone, and above 0 if the frame is too large for it. The
 * frame may exceed the port's MTU by `spare` bytes. */
static __always_inline long check_port(struct __sk_buff *skb, __u32 port, int spare)
{
	__u32 mtu = 0;

	return port ? bpf_check_mtu(skb, port, &mtu, -spare, 0) : -1;
}

/* Sends a frame out of a port. The size is checked here, as a redirect does not check it, and not
 * every driver does. */
static __noinline int output(struct __sk_buff *skb, __u32 port, __u32 mark, int spare)
{
	long fault = check_port(skb, port, spare);

	if (fault)
		return drop(fault < 0 ? NO_PORT : TOO_LARGE);
	skb->mark = mark;
	return bpf_redirect(port, 0);
}

static __always_inline int send_on_link(struct __sk_buff *skb, __u32 port, __u32 mark)
{
	int verdict = output(skb, port, mark, 0);

	if (verdict == TC_ACT_REDIRECT)
		count_sent(skb, port, 1);
	return verdict;
}

static __always_inline int take_bypass(struct __sk_buff *skb, __u32 label, const struct tunnel *tunnel,
				       enum mark_action action)
{
	if (!tunnel->is_last && !set_tunnel(skb, label))
		return drop(KERNEL_REFUSED);
	return send_on_link(skb, tunnel->bypass, MARK(action, label));
}

/* Returns when the port was last known to work, which is no later than now. */
static __always_inline __u64 alive_at(struct __sk_buff *skb, __u32 port, __u64 now)
{
	__u64 until = check_port(skb, port, 0) < 0 ? 0 : trusted_until(port);

	return until < now ? until : now;
}

/* Sends an encapsulated frame on the next link of its LSP. If that link and its bypass both seem to
 * be down, one alarm is most likely false, so the frame takes the one that BFD last saw working. */
static __noinline int forward(struct __sk_buff *skb, const struct next *next)
{
	struct rule rule;

	if (!next->tunnel || !fetch(&rule, TUNNEL_HEAD, next->tunnel, 0))
		return send_on_link(skb, next->port, MARK(SEND, 0));
	__u64 now = bpf_ktime_get_ns();
	__u64 primary = alive_at(skb, rule.tunnel.primary, now);

	if (primary < now || rule.tunnel.prefers_bypass) {
		__u64 bypass = alive_at(skb, rule.tunnel.bypass, now);

		if (bypass > primary || (bypass == primary && rule.tunnel.prefers_bypass))
			return take_bypass(skb, next->tunnel, &rule.tunnel, TRY_BYPASS);
	}
	return send_on_link(skb, rule.tunnel.primary, MARK(TRY_PRIMARY, next->tunnel));
}

/* Diverts a frame that has reached a port which is dormant or has no carrier, from the primary to
 * the bypass or the reverse. */
static __always_inline int take_other_way(struct __sk_buff *skb)
{
	__u32 label = skb->mark & LABEL_MASK;
	struct rule rule;

	count_sent(skb, skb->ifindex, -1);
	if (!fetch(&rule, TUNNEL_HEAD, label, 0))
		return drop(NO_RULE);
	if (ACTION_OF(skb->mark) == TRY_PRIMARY)
		return take_bypass(skb, label, &rule.tunnel, SEND);
	if (!rule.tunnel.is_last && !set_tunnel(skb, 0))
		return drop(KERNEL_REFUSED);
	return send_on_link(skb, rule.tunnel.primary, MARK(SEND, 0));
}
