# One Ethernet between four sites on cost239. The two shops reach the other sites, but not each other.
networks:
  - name: offices
    kind: lan
    nodes:
      - {name: head-office, at: "0", bandwidth: 20M}
      - {name: data-centre, at: "5", bandwidth: 20M}
      - {name: north-shop, at: "3", bandwidth: 5M, leaf: true}
      - {name: south-shop, at: "9", bandwidth: 5M, leaf: true}
