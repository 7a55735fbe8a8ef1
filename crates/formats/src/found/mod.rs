//! A network as something else has found it: another controller, or the agents' hellos.

mod kytos;
mod onos;

use std::collections::HashMap;

use serde_json::{Deserializer, Value};
use sidestep_embedding::{Bandwidth, LinkSpec, NodeSpec, Position, Topology};

/// The agent's `--take-ports` leaves a patch port in a port's place, named with this before the
/// port's name.
const STAND_IN_PREFIX: &str = "via-";
/// OpenFlow cuts a port's name at this many bytes.
const NAME_BYTES: usize = 15;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Found {
    pub switches: Vec<Switch>,
    pub cables: Vec<Cable>,
    /// Of what is left out.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Switch {
    pub node: NodeSpec,
    /// If not, what is said of its ports and cables may be stale.
    pub is_connected: bool,
    pub ports: Vec<Port>,
}

impl Switch {
    /// The position of the port that a topology calls `name`, or else of its stand-in. A name that
    /// OpenFlow has cut short counts if only one port has it.
    pub fn port_named(&self, name: &str) -> Option<usize> {
        let spellings = [name.to_owned(), format!("{STAND_IN_PREFIX}{name}")];
        let holders = |spelling: &str| {
            let holds =
                |&position: &usize| self.ports[position].names.iter().any(|it| it == spelling);
            Vec::from_iter((0..self.ports.len()).filter(holds))
        };
        let whole = |spelling: &String| holders(spelling).first().copied();
        let cut = |spelling: &String| match holders(spelling.get(..NAME_BYTES)?)[..] {
            [only] => Some(only),
            _ => None,
        };
        spellings.iter().find_map(whole).or_else(|| spellings.iter().find_map(cut))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Port {
    /// Every way to spell it, the best first.
    pub names: Vec<String>,
    pub speed: Option<Bandwidth>,
    pub is_dead: bool,
}

/// The positions of a switch, and of one of its ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End {
    pub switch: usize,
    pub port: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cable {
    pub ends: [End; 2],
    pub is_up: bool,
}

/// The controllers whose REST replies can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Onos,
    Kytos,
}

impl Found {
    /// `text` is one reply, or several in a row or in a list.
    pub fn parse(dialect: Dialect, text: &str) -> Result<Self, String> {
        let mut replies = Vec::new();
        for value in Deserializer::from_str(text).into_iter() {
            match value.map_err(|error| error.to_string())? {
                Value::Array(several) => replies.extend(several),
                one => replies.push(one),
            }
        }
        let mut draft = Draft::default();
        match dialect {
            Dialect::Onos => onos::read(&replies, &mut draft)?,
            Dialect::Kytos => kytos::read(&replies, &mut draft)?,
        }
        Ok(draft.finish())
    }

    pub fn port(&self, end: End) -> &Port {
        &self.switches[end.switch].ports[end.port]
    }

    pub fn describe(&self, end: End) -> String {
        format!("port {} of {}", self.port(end).names[0], self.switches[end.switch].node.name)
    }

    /// The lower of its ports' speeds, of those that are known.
    pub fn speed(&self, cable: &Cable) -> Option<Bandwidth> {
        cable.ends.iter().filter_map(|&end| self.port(end).speed).min()
    }

    /// Leaves only the cables that can be links: each between two switches, and alone on its ports.
    /// One that works displaces one that does not.
    pub fn drop_unfit_cables(&mut self) {
        let mut on_port: HashMap<End, Vec<bool>> = HashMap::new();
        for cable in &self.cables {
            cable.ends.iter().for_each(|&end| on_port.entry(end).or_default().push(cable.is_up));
        }
        for cable in std::mem::take(&mut self.cables) {
            let is_shared = |end| on_port[end].iter().filter(|&&up| up >= cable.is_up).count() > 1;
            let flaw = if cable.ends[0].switch == cable.ends[1].switch {
                "they are on one switch"
            } else if cable.ends.iter().any(is_shared) {
                "one of them leads to another port too"
            } else {
                self.cables.push(cable);
                continue;
            };
            let [near, far] = cable.ends.map(|end| self.describe(end));
            self.warnings.push(format!("left out {near} to {far}, as {flaw}"));
        }
    }

    /// A link whose ports give no speed has the capacity 0.
    pub fn topology(&self) -> Topology {
        let link = |cable: &Cable| {
            let [from, to] = cable.ends.map(|end| self.switches[end.switch].node.name.clone());
            let capacity = self.speed(cable).unwrap_or_default();
            let ports = cable.ends.map(|end| Some(self.port(end).names[0].clone()));
            LinkSpec { from, to, capacity, ports, ..Default::default() }
        };
        let nodes = self.switches.iter().map(|switch| switch.node.clone()).collect();
        Topology { tau: None, nodes, links: self.cables.iter().map(link).collect() }
    }
}

/// Gives `default` to each link that has the capacity 0, or else names the first.
pub fn fill_capacities(topology: &mut Topology, default: Option<Bandwidth>) -> Result<(), String> {
    for link in topology.links.iter_mut().filter(|link| link.capacity.0 == 0) {
        let LinkSpec { from, to, .. } = &link;
        link.capacity = default.ok_or_else(|| {
            format!("the ports between {from} and {to} give no speed: use --default-capacity")
        })?;
    }
    Ok(())
}

/// Gathers replies, which may name a switch or a port before they describe it, or never do.
#[derive(Default)]
struct Draft {
    found: Found,
    /// By position: the name that the controller goes by, which no other switch has.
    ids: Vec<String>,
    positions: HashMap<String, usize>,
    ends: HashMap<(usize, String), End>,
}

impl Draft {
    /// `id` is a datapath id in 16 hexadecimal digits, or else any name.
    fn switch(&mut self, id: &str) -> usize {
        *self.positions.entry(id.to_owned()).or_insert_with(|| {
            let datapath_id = u64::from_str_radix(id, 16).ok().filter(|_| id.len() == 16);
            let node = NodeSpec { name: id.to_owned(), datapath_id, ..Default::default() };
            self.found.switches.push(Switch { node, ..Default::default() });
            self.ids.push(id.to_owned());
            self.ids.len() - 1
        })
    }

    fn end(&mut self, switch: &str, port: &str) -> End {
        let switch = self.switch(switch);
        let ports = &mut self.found.switches[switch].ports;
        *self.ends.entry((switch, port.to_owned())).or_insert_with(|| {
            ports.push(Port { names: vec![port.to_owned()], ..Default::default() });
            End { switch, port: ports.len() - 1 }
        })
    }

    fn describe_switch(&mut self, id: &str, name: &Value, place: [&Value; 2], is_connected: bool) {
        let position = self.switch(id);
        let switch = &mut self.found.switches[position];
        switch.is_connected = is_connected;
        if let Some(name) = name.as_str().map(str::trim).filter(|name| !name.is_empty()) {
            switch.node.name = name.to_owned();
        }
        if let [Some(longitude), Some(latitude)] = place.map(number) {
            switch.node.position = Some(Position { longitude, latitude });
        }
    }

    fn describe_port(&mut self, end: End, name: &Value, bits_per_second: f64, is_dead: bool) {
        let port = &mut self.found.switches[end.switch].ports[end.port];
        port.names.truncate(1);
        port.names.extend(name.as_str().map(str::to_owned));
        // A stand-in has no speed. Kytos may give it that of an earlier port with its number.
        let is_stand_in = name.as_str().is_some_and(|name| name.starts_with(STAND_IN_PREFIX));
        port.speed =
            Some(Bandwidth(bits_per_second as u64)).filter(|speed| speed.0 > 0 && !is_stand_in);
        port.is_dead = is_dead;
    }

    /// Switches that share a name go by their ids.
    fn finish(mut self) -> Found {
        let mut uses: HashMap<String, usize> = HashMap::new();
        for switch in &self.found.switches {
            *uses.entry(switch.node.name.clone()).or_default() += 1;
        }
        for (switch, id) in self.found.switches.iter_mut().zip(self.ids) {
            if uses[&switch.node.name] > 1 {
                switch.node.name = id;
            }
        }
        self.found.drop_unfit_cables();
        self.found
    }
}

/// Both controllers write some numbers as text.
fn number(value: &Value) -> Option<f64> {
    value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number| number.is_finite())
}

/// A field that is text or a number. `owner` is for the error.
fn text(item: &Value, key: &str, owner: &str) -> Result<String, String> {
    match &item[key] {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string().trim_end_matches(".0").to_owned()),
        _ => Err(format!("{owner} has no `{key}`")),
    }
}
