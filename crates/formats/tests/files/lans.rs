//! LANs, in request files and in lists of sites.

use sidestep_embedding::internal::NetworkSpec;
use sidestep_formats::Reader;

use crate::from_file;

fn specs(text: &str) -> Result<Vec<NetworkSpec>, String> {
    from_file(text.as_bytes(), |path| Reader::default().specs(path))
}

#[test]
fn a_list_of_sites_says_what_a_request_file_does() {
    let sheet = "\
network,site,switch,port,vlan,bandwidth,leaf,flood_limit,max_addresses,protection,address_timeout
shops,HQ,a,eth1,,1G,,50M,4000,required,60
other,X,a,,,1M,,,,,
shops,Mall,b,eth2,10,100M,yes,,,,
";
    let file = "
networks:
  - name: shops
    kind: lan
    protection: required
    address_timeout: 60
    nodes:
      - {name: HQ, at: a, port: eth1, bandwidth: 1G, flood_limit: 50M, max_addresses: 4000}
      - {name: Mall, at: b, port: eth2, vlan: 10, bandwidth: 100M, leaf: true}
  - {name: other, kind: lan, nodes: [{name: X, at: a, bandwidth: 1M}]}
";
    assert_eq!(specs(sheet).unwrap(), specs(file).unwrap());
}

#[test]
fn a_bad_list_of_sites_is_refused_with_its_line() {
    for (rows, expected) in [
        ("n,A,a,,", "FILE, line 2: the row has no bandwidth"),
        (
            "n,A,a,1M,none\nn,B,b,1M,required",
            "FILE, line 3: protection: it holds for the whole LAN",
        ),
    ] {
        let error = specs(&format!("network,site,at,bandwidth,protection\n{rows}")).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    let error = specs("site,at,bandwidth\nA,a,1M").unwrap_err();
    assert!(error.contains("needs the column `network`"), "{error}");
}
