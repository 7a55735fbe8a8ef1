//! A link's cost, and a virtual link's `via` and hitless protection.

use sidestep_embedding::internal::Protection;
use sidestep_formats::{Reader, write_csv, write_dot, write_graphml, write_substrate};

use crate::{from_file, substrate};

fn costs(text: &str, reader: &mut Reader) -> Result<Vec<Option<u32>>, String> {
    Ok(substrate(text, reader)?.te_attributes().iter().map(|link| link.cost).collect())
}

#[test]
fn every_written_form_keeps_a_cost() {
    let sheet = "from,to,capacity,cost\na,b,1G,65535\nb,c,1G,";
    let read = substrate(sheet, &mut Reader::default()).unwrap();
    for text in [write_substrate(&read), write_graphml(&read), write_dot(&read), write_csv(&read).0]
    {
        assert_eq!(costs(&text, &mut Reader::default()), Ok(vec![Some(65_535), None]), "{text}");
    }
}

#[test]
fn a_bad_cost_is_refused_in_a_native_file_and_ignored_with_a_warning_in_a_sheet() {
    for cost in ["0", "65536", "1.5", "-1", "$40"] {
        let native = format!(
            "{{nodes: [{{name: a}}, {{name: b}}], links: [{{from: a, to: b, capacity: 1G, cost: {cost}}}]}}"
        );
        let error = costs(&native, &mut Reader::default()).unwrap_err();
        assert!(error.contains("cost"), "{cost}: {error}");
        let (sheet, mut reader) =
            (format!("from,to,capacity,cost\na,b,1G,{cost}"), Reader::default());
        assert_eq!(costs(&sheet, &mut reader), Ok(vec![None]), "{cost}");
        assert!(format!("{reader:?}").contains("ignored the cost"), "{cost}");
    }
}

#[test]
fn a_sheet_of_requests_gives_hitless_protection_and_waypoints() {
    let sheet = "from,to,bandwidth,protection,via\na,d,1M,Hitless,b; c-d";
    let specs = from_file(sheet.as_bytes(), |path| Reader::default().specs(path)).unwrap();
    let link = &specs[0].links[0];
    assert_eq!(link.protection.unwrap_or(specs[0].protection), Protection::Hitless);
    assert_eq!(link.via, ["b", "c-d"]);
}
