networks:
  - name: hosts
    protection: required
    nodes: [{name: A, at: a}, {name: B, at: b}]
    links:
      - {from: A, to: B, bandwidth: 100M, from_port: host, to_port: host}
