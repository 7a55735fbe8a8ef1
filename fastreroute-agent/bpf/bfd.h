/* BFD (RFC 5880) in asynchronous mode, addressed as Open vSwitch addresses it.
 *
 * BFD runs with no agent. A tc program runs only when a frame arrives, so the timer is one frame,
 * called the token, that circulates through the veth pair of src/ebpf/veth_pairs.rs. A tbf qdisc
 * (the bucket) delays the token on each pass, for a time that is proportional to its length. */
#pragma once

#include "frame.h"

#define BFD_ADDRESS 0x002320000001
#define BFD_SOURCE_PREFIX 0x025355
#define BFD_FROM 0xa9fe0101
#define BFD_TO 0xa9fe0100
#define BFD_PORT 3784
#define BFD_VERSION 1
#define MULTIPLIER 3
#define SLOW_US 1000000
#define MICROSECOND 1000ULL
#define FOR_EVER (~0ULL)
/* The bucket passes this many bytes in an interval, as src/ebpf/veth_pairs.rs sets it. */
#define TOKEN_BYTES 1000
/* The token is dropped after this many rounds in a row in which the bucket did not hold it. */
#define MAX_EARLY_TICKS 8
/* A link counts as looped back for long enough to span one lost packet at the slow rate. */
#define LOOP_HOLD_NS (SLOW_US * MICROSECOND * 5 / 2)
#define LOOP_CLOCK_NS (1ULL << 28)

enum state { ADMIN_DOWN, DOWN, INIT, UP };
enum { POLL = 0x20, FINAL = 0x10, INDEPENDENT = 0x08, AUTHENTICATED = 0x04, MULTIPOINT = 0x01 };
enum { TIME_EXPIRED = 1, NEIGHBOUR_DOWN = 3, SWITCHED_OFF = 7 };

struct control {
	__u8 version_and_diagnostic, state_and_flags, multiplier, length;
	__be32 my_discriminator, your_discriminator;
	__be32 min_tx_us, min_rx_us, min_echo_us;
};

struct bfd {
	__u16 padding;
	struct ethhdr eth;
	struct iphdr ip;
	struct udphdr udp;
	struct control control;
};
#define BFD_BYTES (sizeof(struct bfd) - offsetof(struct bfd, eth))

static __always_inline __u32 larger(__u32 a, __u32 b)
{
	return a > b ? a : b;
}

static __always_inline __u64 smaller(__u64 a, __u64 b)
{
	return a < b ? a : b;
}

/* Another BFD daemon on the interface sends to its neighbour's own address, and is left alone. */
static __always_inline bool is_bfd(const struct ethhdr *eth)
{
	return eth->h_proto == bpf_htons(ETH_P_IP) && get48(eth->h_dest) == BFD_ADDRESS;
}

/* Records whether the last BFD packet or returning hello on a link was this switch's own. */
static __always_inline void set_looped(struct session *session, bool is_own)
{
	session->looped_until = is_own ? (bpf_ktime_get_ns() + LOOP_HOLD_NS) / LOOP_CLOCK_NS : 0;
}

static __always_inline bool is_looped(const struct session *session)
{
	return session->looped_until && bpf_ktime_get_ns() / LOOP_CLOCK_NS <= session->looped_until;
}

/* Returns the time until which traffic may use a link. Traffic leaves as soon as one packet is
 * overdue by half an interval, well before the session fails, because a needless switch to the
 * bypass loses nothing. */
static __always_inline __u64 trusted_until(__u32 port)
{
	struct session *session = bpf_map_lookup_elem(&sessions, &port);

	if (!session)
		return FOR_EVER;
	if (session->status == UNANSWERED)
		return is_looped(session) ? 0 : FOR_EVER;
	if (session->status == FAILED)
		return session->failed_at;
	return session->heard_at + session->remote_tx_us * MICROSECOND * 3 / 2;
}

/* The caller holds the session's lock, here and in the next two functions. */
static __always_inline void go_down(struct session *session, __u32 diagnostic, __u64 now)
{
	if (session->status == ANSWERED) {
		session->status = FAILED;
		session->failed_at = diagnostic == TIME_EXPIRED ? session->heard_at : now;
	}
	session->state = DOWN;
	session->diagnostic = diagnostic;
	session->agreed_us = 0;
}

/* Runs the state machine of RFC 5880, section 6.8.6. A far end that has switched BFD off has not
 * failed (RFC 5882, section 3.2). */
static __always_inline void follow(struct session *session, enum state remote, __u64 now)
{
	if (remote == ADMIN_DOWN) {
		go_down(session, NEIGHBOUR_DOWN, now);
		session->status = UNANSWERED;
	} else if (session->state == UP) {
		if (remote == DOWN)
			go_down(session, NEIGHBOUR_DOWN, now);
	} else if (remote == INIT || (remote == UP && session->state == INIT)) {
		session->state = UP;
		session->diagnostic = 0;
		session->status = ANSWERED;
	} else if (remote == DOWN) {
		session->state = INIT;
	}
}

/* Section 6.8.3: packets keep their old rate until the far end has confirmed a longer interval. */
static __always_inline bool is_slowing_down(const struct session *session, __u32 interval_us)
{
	return session->agreed_us && session->agreed_us < interval_us;
}

static __always_inline void compose(struct control *control, struct session *session,
				    __u32 interval_us, __u8 flags)
{
	bool is_up = session->state == UP;

	if (is_up && session->agreed_us != interval_us && !(flags & FINAL))
		flags |= POLL;
	*control = (struct control){
		.version_and_diagnostic = BFD_VERSION << 5 | session->diagnostic,
		.state_and_flags = session->state << 6 | flags | INDEPENDENT,
		.multiplier = MULTIPLIER,
		.length = sizeof(*control),
		.my_discriminator = bpf_htonl(session->discriminator),
		.your_discriminator = bpf_htonl(session->remote_discriminator),
		.min_tx_us = bpf_htonl(is_up ? interval_us : SLOW_US),
		.min_rx_us = bpf_htonl(interval_us ?: SLOW_US),
	};
}

/* Overwrites the frame with a BFD packet that has this control section. */
static __noinline bool write_bfd(struct __sk_buff *skb, struct bfd *packet)
{
	__u32 discriminator = bpf_ntohl(packet->control.my_discriminator);

	put48(packet->eth.h_dest, BFD_ADDRESS >> 24, BFD_ADDRESS & 0xffffff);
	put48(packet->eth.h_source, BFD_SOURCE_PREFIX, discriminator);
	packet->eth.h_proto = bpf_htons(ETH_P_IP);
	packet->ip = (struct iphdr){
		.version = 4,
		.ihl = 5,
		.tos = 0xc0, /* network control */
		.tot_len = bpf_htons(BFD_BYTES - ETH_HLEN),
		.ttl = 255,
		.protocol = IPPROTO_UDP,
		.saddr = bpf_htonl(BFD_FROM),
		.daddr = bpf_htonl(BFD_TO),
	};
	set_checksum(&packet->ip);
	packet->udp = (struct udphdr){
		.source = bpf_htons(0xc000 | (discriminator & 0x3fff)),
		.dest = bpf_htons(BFD_PORT),
		.len = bpf_htons(sizeof(packet->udp) + sizeof(packet->control)),
	};
	skb->mark = MARK(SEND, 0);
	return !bpf_skb_store_bytes(skb, 0, &packet->eth, BFD_BYTES, 0);
}

static __always_inline void report_status(__u32 port, __u32 status)
{
	struct event event = { BFD_STATUS, port, status };

	bpf_ringbuf_output(&notices, &event, sizeof(event), 0);
}

static __always_inline bool is_valid(const struct bfd *packet)
{
	const struct control *control = &packet->control;

	return packet->ip.ihl == 5 && packet->ip.ttl == 255 && packet->ip.protocol == IPPROTO_UDP &&
	       packet->udp.dest == bpf_htons(BFD_PORT) &&
	       control->version_and_diagnostic >> 5 == BFD_VERSION &&
	       control->length >= sizeof(*control) &&
	       control->length + sizeof(packet->udp) <= bpf_ntohs(packet->udp.len) &&
	       control->multiplier && control->my_discriminator &&
	       !(control->state_and_flags & (AUTHENTICATED | MULTIPOINT)) &&
	       (control->your_discriminator || control->state_and_flags >> 6 <= DOWN);
}

struct search {
	__u32 discriminator;
	bool is_found;
};

static long match_session(void *map __attribute__((unused)), __u32 *port __attribute__((unused)),
			  struct session *session, struct search *search)
{
	if (session->discriminator != search->discriminator)
		return 0;
	search->is_found = true;
	return 1;
}

/* Returns whether this switch sent a packet, on this link or on another that is looped into it. */
static __always_inline bool is_own_packet(const struct session *session, __u32 sender)
{
	struct search search = { sender, sender == session->discriminator };

	if (!search.is_found && sender != session->remote_discriminator)
		bpf_for_each_map_elem(&sessions, match_session, &search, 0);
	return search.is_found;
}

/* With BFD off, this end answers AdminDown to a far end that still knows the session. An eBPF switch
 * forgets the session while the link is down, so it is answered in any case. Other packets may be
 * for an Open vSwitch bridge on this interface. */
static __always_inline bool needs_admin_down(const struct session *session, const struct bfd *packet)
{
	__u32 addressee = bpf_ntohl(packet->control.your_discriminator);

	if (packet->control.state_and_flags >> 6 == ADMIN_DOWN)
		return false;
	return addressee ? addressee == session->discriminator : get24(packet->eth.h_source) == BFD_SOURCE_PREFIX;
}

/* Takes a packet from a link, and turns it into the answer if one is due. */
static __noinline int receive_bfd(struct __sk_buff *skb)
{
	__u32 port = skb->ifindex;
	struct session *session = bpf_map_lookup_elem(&sessions, &port);
	struct settings *set = only_element(&settings);
	struct clock *time = only_element(&clock);
	struct bfd packet;

	if (!session || !set || !time)
		return PASS;
	__u32 interval_us = set->bfd_us;

	if (bpf_skb_load_bytes(skb, 0, &packet.eth, BFD_BYTES) || !is_valid(&packet))
		return interval_us ? drop(MALFORMED) : PASS;
	__u32 addressee = bpf_ntohl(packet.control.your_discriminator);
	__u32 sender = bpf_ntohl(packet.control.my_discriminator);
	enum state remote = packet.control.state_and_flags >> 6;
	__u8 flags = packet.control.state_and_flags;
	__u64 now = bpf_ktime_get_ns();
	bool is_own = is_own_packet(session, sender);

	set_looped(session, is_own);
	if (is_own)
		return TC_ACT_SHOT;
	if (!interval_us && !needs_admin_down(session, &packet))
		return PASS;
	if (addressee && addressee != session->discriminator)
		return TC_ACT_SHOT;

	bpf_spin_lock(&session->lock);
	__u32 state_before = session->state, status_before = session->status;

	session->remote_discriminator = sender;
	session->remote_multiplier = packet.control.multiplier;
	session->remote_min_rx_us = bpf_ntohl(packet.control.min_rx_us);
	if (flags & FINAL)
		session->agreed_us = interval_us;
	session->remote_tx_us = larger(larger(interval_us, session->agreed_us), bpf_ntohl(packet.control.min_tx_us));
	session->heard_at = now;
	if (interval_us) {
		follow(session, remote, now);
	} else {
		session->state = ADMIN_DOWN;
		session->diagnostic = SWITCHED_OFF;
	}
	bool must_answer = flags & POLL || session->state != state_before || !interval_us ||
			   is_slowing_down(session, interval_us);
	__u32 status = session->status;

	compose(&packet.control, session, interval_us, flags & POLL ? FINAL : 0);
	bpf_spin_unlock(&session->lock);

	if (status != status_before)
		report_status(port, status);
	/* If an overloaded machine has dropped the token, a copy of this frame replaces it. */
	if (interval_us && now > time->ticked_at + interval_us * MICROSECOND * 3 / 2) {
		skb->mark = MARK(SEND, 0);
		bpf_clone_redirect(skb, set->clock, 0);
	}
	return must_answer && write_bfd(skb, &packet) ? bpf_redirect(port, 0) : TC_ACT_SHOT;
}

struct tick {
	struct __sk_buff *token;
	__u64 now, before;
	__u64 wait; /* the longest that the next tick may wait */
	__u32 interval_us;
};

static long tick_session(void *map, __u32 *port, void *value __attribute__((unused)), struct tick *tick)
{
	/* Linux 6.1 will not lock the value that it passes here. */
	struct session *session = bpf_map_lookup_elem(map, port);
	__u64 now = tick->now;
	struct bfd packet;

	if (!session)
		return 0;
	bpf_spin_lock(&session->lock);
	__u32 state_before = session->state, status_before = session->status;
	__u64 remote_tx = session->remote_tx_us * MICROSECOND;
	__u32 needed_us = MULTIPLIER * tick->interval_us * 3 / 4;

	/* A tick counts for one interval at most, so that a stall of this machine does not fail a
	 * session whose far end has had no time to answer. */
	if (session->heard_at >= tick->before)
		session->quiet_us = 0;
	else if (session->quiet_us < needed_us)
		session->quiet_us += smaller((now - tick->before) / MICROSECOND, tick->interval_us);
	if (session->quiet_us >= needed_us && now > session->heard_at + remote_tx * session->remote_multiplier) {
		if (session->state >= INIT)
			go_down(session, TIME_EXPIRED, now);
		/* The far end may come back with other settings. */
		session->remote_discriminator = 0;
		session->remote_min_rx_us = 0;
	}
	if (session->state == ADMIN_DOWN)
		session->state = DOWN;
	bool is_up = session->state == UP;
	__u32 own_us = is_slowing_down(session, tick->interval_us) ? session->agreed_us : tick->interval_us;
	__u64 gap = larger(is_up ? own_us : SLOW_US, session->remote_min_rx_us) * MICROSECOND;
	/* Section 6.8.7: a packet goes out in the last quarter of the agreed interval. */
	bool is_due = now >= session->sent_at + gap * 3 / 4;
	bool is_wanted = session->remote_min_rx_us || !session->remote_discriminator;
	bool must_send = (is_due && is_wanted) || session->state != state_before;
	__u32 status = session->status;

	/* A poll is answered at once, even by a far end whose own timer is late. */
	compose(&packet.control, session, tick->interval_us, is_up && now > session->heard_at + remote_tx ? POLL : 0);
	if (must_send)
		session->sent_at = now;
	if (is_wanted)
		tick->wait = smaller(tick->wait, session->sent_at + gap - now);
	bpf_spin_unlock(&session->lock);

	if (status != status_before)
		report_status(*port, status);
	if (must_send && write_bfd(tick->token, &packet))
		bpf_clone_redirect(tick->token, *port, 0);
	return 0;
}

/* Runs BFD's timer each time the token arrives. A frame that is marked SEND becomes the new token,
 * unless the old one has only just passed. */
static __always_inline int tick(struct __sk_buff *skb)
{
	struct settings *set = only_element(&settings);
	struct clock *time = only_element(&clock);

	if (!set || !time)
		return TC_ACT_SHOT;
	__u32 interval_us = READ_ONCE(set->bfd_us);
	__u64 interval = interval_us * MICROSECOND;
	struct tick tick = { skb, bpf_ktime_get_ns(), time->ticked_at, interval, interval_us };
	__u64 elapsed = tick.now - tick.before;

	if (!interval)
		return TC_ACT_SHOT;
	if (skb->mark == MARK(SEND, 0)) {
		/* A second token would use up an interval of the bucket's time. */
		if (elapsed < interval / 4 && time->early_ticks <= MAX_EARLY_TICKS)
			return TC_ACT_SHOT;
		time->token = time->token % LABEL_MASK + 1;
		time->early_ticks = 0;
	} else if (!skb->mark || skb->mark != time->token) {
		return TC_ACT_SHOT;
	}
	__u32 token = time->token;

	/* If someone has removed the tbf qdisc, the token returns with no delay and would occupy a
	 * processor, so it is dropped. */
	time->early_ticks = elapsed < interval / 8 ? time->early_ticks + 1 : 0;
	if (time->early_ticks > MAX_EARLY_TICKS)
		return TC_ACT_SHOT;
	time->ticked_at = tick.now;
	if (!bpf_skb_change_tail(skb, BFD_BYTES, 0))
		bpf_for_each_map_elem(&sessions, tick_session, &tick, 0);
	__u32 bytes = larger(TOKEN_BYTES * tick.wait / interval, TOKEN_BYTES / 4);

	/* Section 6.8.7 takes up to a quarter off each wait, at random. */
	if (bpf_skb_change_tail(skb, bytes - bpf_get_prandom_u32() % (bytes / 4), 0))
		return drop(KERNEL_REFUSED);
	skb->mark = token;
	return bpf_redirect(set->clock, 0);
}
