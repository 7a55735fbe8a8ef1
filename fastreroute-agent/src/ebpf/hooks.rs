//! Attaches the programs to interfaces, so that they outlast the agent and can be replaced in one
//! step.
//!
//! From Linux 6.6 a hook is a pinned tcx link. Before that it is a tc filter, which goes if its
//! qdisc does. Either way, a frame that the program passes goes on to the interface's other
//! filters.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::util::KernelVersion;
use rtnetlink::packet_route::tc::TcAttribute;
use rtnetlink::{Handle, LinkUnspec};
use tokio_stream::StreamExt;

use super::interfaces::{Interface, Ports};
use super::pins::{HOOKS, PROGRAMS, PROMISCUOUS, Pins};
use crate::dataplane::netlink::Namespace;

const FILTER_PRIORITY: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Program {
    LinkOut,
    LoopIn,
    CopyOut,
    ClockIn,
    ShaperIn,
    PortIn,
}

/// A program, and the ifindex that it runs on.
pub(super) type Hook = (Program, u32);

impl Program {
    const ALL: [Self; 6] =
        [Self::LinkOut, Self::LoopIn, Self::CopyOut, Self::ClockIn, Self::ShaperIn, Self::PortIn];

    fn name(self) -> &'static str {
        match self {
            Self::LinkOut => "link_out",
            Self::LoopIn => "loop_in",
            Self::CopyOut => "copy_out",
            Self::ClockIn => "clock_in",
            Self::ShaperIn => "shaper_in",
            Self::PortIn => "port_in",
        }
    }

    fn is_egress(self) -> bool {
        matches!(self, Self::LinkOut | Self::CopyOut)
    }

    fn direction(self) -> TcAttachType {
        if self.is_egress() { TcAttachType::Egress } else { TcAttachType::Ingress }
    }

    fn filter_handle(self) -> TcHandle {
        TcHandle::new(0x5353, if self.is_egress() { 2 } else { 1 })
    }

    /// Returns a handle for the program's filter on an interface. Dropping the handle detaches the
    /// filter.
    fn filter_on(self, interface: &str) -> Result<SchedClassifierLink> {
        let (direction, handle) = (self.direction(), self.filter_handle());
        Ok(SchedClassifierLink::attached(interface, direction, FILTER_PRIORITY, handle, None)?)
    }
}

fn pin_name((program, index): Hook) -> String {
    format!("{}-{index}", program.name())
}

/// Returns the hooks that this agent or an earlier one has attached.
pub(super) fn recorded(pins: &Pins) -> BTreeSet<Hook> {
    let parse = |name: String| {
        let (program, index) = name.split_once('-')?;
        Some((Program::ALL.into_iter().find(|it| it.name() == program)?, index.parse().ok()?))
    };
    pins.names(HOOKS).into_iter().filter_map(parse).collect()
}

/// Leaves the interface as it was before, except for an empty `clsact` qdisc.
pub(super) async fn detach(hook: Hook, pins: &Pins, ports: &Ports) -> Result<()> {
    let ((program, index), name, namespace) = (hook, pin_name(hook), &ports.namespace);
    let interface = ports.interface(index);
    if let Some(interface) = interface.filter(|_| pins.path(HOOKS, &name).is_dir()) {
        _ = namespace.enter(|| program.filter_on(&interface.name).map(drop));
    }
    pins.remove(HOOKS, name)?;
    if program == Program::PortIn && pins.remove(PROMISCUOUS, index)? && interface.is_some() {
        // This fails if the interface has just been deleted.
        _ = set_promiscuous(&namespace.netlink, index, false).await;
    }
    Ok(())
}

async fn set_promiscuous(netlink: &Handle, index: u32, is_on: bool) -> Result<()> {
    let change = LinkUnspec::new_with_index(index).promiscuous(is_on).build();
    Ok(netlink.link().set(change).execute().await?)
}

pub(super) struct Hooks {
    ebpf: Ebpf,
    pins: Pins,
    namespace: Namespace,
    has_tcx: bool,
    /// The hooks that are known to run this agent's programs. Any other hook is attached again.
    pub current: BTreeSet<Hook>,
}

impl Hooks {
    /// Loads the programs through the verifier, and pins them.
    pub(super) fn load(ebpf: Ebpf, pins: Pins, namespace: Namespace) -> Result<Self> {
        let has_tcx = KernelVersion::current()? >= KernelVersion::new(6, 6, 0);
        let mut hooks = Self { ebpf, pins, namespace, has_tcx, current: BTreeSet::new() };
        for program in Program::ALL {
            let (name, pin) = (program.name(), hooks.pins.path(PROGRAMS, program.name()));
            hooks.classifier(program)?.load().with_context(|| format!("the program {name}"))?;
            hooks.pins.remove(PROGRAMS, name)?;
            hooks.classifier(program)?.pin(pin)?;
        }
        Ok(hooks)
    }

    fn classifier(&mut self, program: Program) -> Result<&mut SchedClassifier> {
        Ok(self.ebpf.program_mut(program.name()).context("no such program")?.try_into()?)
    }

    /// Attaches a program to an interface, or replaces the version that is attached there.
    pub(super) async fn attach(&mut self, program: Program, interface: &Interface) -> Result<()> {
        let hook = (program, interface.index);
        if self.current.contains(&hook) {
            return Ok(());
        }
        // A NIC drops frames that are not addressed to it.
        if program == Program::PortIn && !interface.is_promiscuous {
            self.pins.note(PROMISCUOUS, interface.index)?;
            set_promiscuous(&self.namespace.netlink, interface.index, true).await?;
        }
        if self.has_tcx {
            self.namespace.clone().enter(|| self.attach_link(program, interface))?;
        } else {
            self.attach_filter(program, interface).await?;
        }
        self.current.insert(hook);
        Ok(())
    }

    fn attach_link(&mut self, program: Program, interface: &Interface) -> Result<()> {
        let name = pin_name((program, interface.index));
        let (pins, pin) = (self.pins.clone(), self.pins.path(HOOKS, &name));
        let classifier = self.classifier(program)?;
        let earlier =
            PinnedLink::from_pin(&pin).ok().and_then(|it| FdLink::from(it).try_into().ok());
        if let Some(id) = earlier.and_then(|link| classifier.attach_to_link(link).ok()) {
            classifier.take_link(id)?;
            return Ok(());
        }
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let id = classifier.attach_with_options(&interface.name, program.direction(), first)?;
        pins.remove(HOOKS, name)?;
        FdLink::try_from(classifier.take_link(id)?)?.pin(pin)?;
        Ok(())
    }

    async fn attach_filter(&mut self, program: Program, interface: &Interface) -> Result<()> {
        let (namespace, name) = (self.namespace.clone(), &interface.name);
        self.pins.note(HOOKS, pin_name((program, interface.index)))?;
        if namespace.enter(|| self.replace_filter(program, name)).is_ok() {
            return Ok(());
        }
        // This fails if the interface has the qdisc already.
        _ = namespace.enter(|| Ok(tc::qdisc_add_clsact(name)?));
        ensure!(
            program != Program::LinkOut || self.has_clsact(interface.index).await?,
            "it needs a clsact qdisc, and may have an ingress qdisc in its place"
        );
        namespace.enter(|| self.add_filter(program, name))
    }

    fn replace_filter(&mut self, program: Program, interface: &str) -> Result<()> {
        let classifier = self.classifier(program)?;
        let id = classifier.attach_to_link(program.filter_on(interface)?)?;
        // The handle holds no resource, and dropping it would detach the filter.
        std::mem::forget(classifier.take_link(id)?);
        Ok(())
    }

    fn add_filter(&mut self, program: Program, interface: &str) -> Result<()> {
        let (classifier, handle) = (self.classifier(program)?, program.filter_handle());
        let options = NlOptions { priority: FILTER_PRIORITY, handle, classid: None };
        let filter = TcAttachOptions::Netlink(options);
        let id = classifier.attach_with_options(interface, program.direction(), filter)?;
        std::mem::forget(classifier.take_link(id)?);
        Ok(())
    }

    async fn has_clsact(&self, index: u32) -> Result<bool> {
        let qdiscs = self.namespace.netlink.qdisc().get().execute();
        let mut qdiscs = qdiscs.collect::<Result<Vec<_>, _>>().await?.into_iter();
        let clsact = TcAttribute::Kind("clsact".into());
        Ok(qdiscs.any(|it| it.header.index == index as i32 && it.attributes.contains(&clsact)))
    }
}
