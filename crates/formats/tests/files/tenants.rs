//! A network's tenant and description.

use sidestep_formats::Reader;

use crate::from_file;

/// Returns each network's tenant and description, with `-` for none.
fn read(text: &str, reader: &mut Reader) -> Result<Vec<[String; 2]>, String> {
    let specs = from_file(text.as_bytes(), |path| reader.specs(path))?.into_iter();
    Ok(specs.map(|it| [it.tenant, it.description].map(|it| it.unwrap_or("-".into()))).collect())
}

const SHEET: &str = "\
Network,Tenant,Description,From,To,Bandwidth
video,,\"Studio, north\",a,b,1M
video,acme,,b,c,1M
video,acme,Spare,c,d,1M
plain,,,a,b,1M
";

#[test]
fn any_row_of_a_network_may_give_its_tenant_and_the_first_description_counts() {
    let mut reader = Reader::default();
    assert_eq!(read(SHEET, &mut reader).unwrap(), [["acme", "Studio, north"], ["-", "-"]]);
    assert_eq!(
        reader.warnings,
        ["line 4: ignored this description, as an earlier row of \"video\" has one"]
    );
}

#[test]
fn a_network_with_two_tenants_is_refused() {
    let error = read(&SHEET.replace("acme,Spare", "globex,"), &mut Reader::default()).unwrap_err();
    assert!(error.starts_with("FILE, line 4: tenant: an earlier row gives"), "{error}");
}

#[test]
fn a_description_is_any_text_even_if_it_looks_like_a_number_or_another_format() {
    let text = "\
networks:
  - name: ring
    tenant: 007
    description: |
      topology: a ring
      dps: none
    nodes:
      - {name: A}
  - {name: number, tenant: '', description: 1.50, nodes: [{name: A}]}
";
    assert_eq!(
        read(text, &mut Reader::default()).unwrap(),
        [["007", "topology: a ring\ndps: none\n"], ["-", "1.50"]]
    );
}

#[test]
fn a_description_of_several_lines_does_not_hide_that_a_file_is_a_sheet() {
    let sheet = SHEET.replace(", north", "\nnodes: 2\nnetworks: 1");
    let read = read(&sheet, &mut Reader::default()).unwrap();
    assert_eq!(read[0], ["acme", "Studio\nnodes: 2\nnetworks: 1"]);
}

#[test]
fn tenants_that_differ_only_in_case_get_a_warning() {
    let mut reader = Reader::default();
    read(&SHEET.replace("plain,", "plain,ACME"), &mut reader).unwrap();
    assert_eq!(reader.warnings[1], "line 5: \"ACME\" and \"acme\" are taken as two tenants");
}
