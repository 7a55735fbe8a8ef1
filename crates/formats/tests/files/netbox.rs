//! NetBox's cables, in the forms that the source of NetBox 4.6 gives them.

use crate::{lenient, read};

const EXPORT: &str =
    "ID,Label,Termination A,Termination B,Device A,Device B,Site A,Site B,Status,Type\n";

#[test]
fn an_export_loses_its_interface_labels_and_its_breakout_cables() {
    let rows = "1,,e1 (uplink),e2,p,q,Oslo,Rome,Connected,CAT6\n2,,e3,\"e1,e2\",p,r,Oslo,Rome,Connected,\n";
    let mut reader = lenient();
    let links = read(format!("{EXPORT}{rows}"), &mut reader).unwrap().links;
    assert_eq!(
        Vec::from_iter(links.into_iter().map(|it| it.ports)),
        [["e1", "e2"].map(|it| Some(it.into()))]
    );
    assert!(
        reader
            .warnings
            .iter()
            .any(|it| it.starts_with("line 3: skipped a cable that does not have one"))
    );
}

#[test]
fn cables_that_give_no_sound_topology_are_refused_with_the_cause() {
    let cable = |id: u32, status: &str, devices: [(u32, &str); 2]| {
        let [a, b] = devices.map(|(device, name)| {
            format!(r#"[{{"object_type": "dcim.interface", "object": {{"name": "e{id}", "device": {{"id": {device}, "name": "{name}"}}}}}}]"#)
        });
        format!(
            r#"{{"id": {id}, "status": {{"value": "{status}"}}, "a_terminations": {a}, "b_terminations": {b}}}"#
        )
    };
    let twins = [
        cable(1, "connected", [(1, "core"), (2, "q")]),
        cable(2, "connected", [(3, "core"), (2, "q")]),
    ];
    for (text, cause) in [
        (format!("{EXPORT}1,,e1,e1,p,q,Oslo,Rome,Planned,"), "no cable is a link"),
        (format!("[{}]", cable(1, "planned", [(1, "p"), (2, "q")])), "no cable is a link"),
        (
            format!("{EXPORT}1,,e1,e1,core,core,Oslo,Rome,Connected,"),
            "each have a device named core",
        ),
        (format!("[{}]", twins.join(",")), "two devices are named core"),
        (
            "ID,Label,Termination A,Termination B,Status,Type\n1,,e1,e2,Connected,".into(),
            "All Data",
        ),
    ] {
        let error = read(&text, &mut lenient()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
