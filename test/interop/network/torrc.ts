/** The torrc lines of each role in the private network. */
import { devNull } from "node:os"
import { publicParams } from "../../../src/runtime/sim/PublicParams.ts"
import type { Authority } from "../../../src/spec/NetworkDefinition.ts"

/** The public network's consensus parameters, but for those on relays and connections: all nodes have one address. */
const CONSENSUS_PARAMETERS = Object.fromEntries(
  Object.entries(publicParams).filter(([name]) => !/^(AuthDirMaxServers|DoSConnection)/.test(name)),
)

export const VOTING_INTERVAL_S = 20
const VOTE_DELAY_S = 4

/** What a client needs to join. */
export const joining = (authorities: ReadonlyArray<Authority>) => [
  "TestingTorNetwork 1",
  ...authorities.map(
    ({ nickname, endpoints, v3Identity, dirPort, fingerprint }) =>
      `DirAuthority ${nickname} orport=${endpoints[0]!.port} no-v2 v3ident=${v3Identity} 127.0.0.1:${dirPort} ${fingerprint}`,
  ),
]

export const everyNode = (log: string, ipv6: boolean) => [
  `Log notice file ${log}`,
  "SafeLogging 0",
  "ProtocolWarnings 1",
  "ShutdownWaitLength 0",
  "PathsNeededToBuildCircuits 0.67",
  // Reading the real ones takes each tor seconds.
  `GeoIPFile ${devNull}`,
  `GeoIPv6File ${devNull}`,
  // This keeps every connection on the machine, an exit's too. An exit policy cannot: one that
  // names 127.0.0.0/8 is summarized as "reject 1-65535", and no client would choose the exit.
  "OutboundBindAddress 127.0.0.1",
  ...(ipv6 ? ["OutboundBindAddress [::1]"] : []),
]

const orPortLines = (address: string, advertised: number, listening: number) =>
  advertised === listening
    ? [`ORPort ${address}:${advertised}`]
    : [`ORPort ${address}:${advertised} NoListen`, `ORPort ${address}:${listening} NoAdvertise`]

/** It advertises `orPort`. If it listens elsewhere, something must forward the one to the other. */
export const relay = (
  nickname: string,
  orPort: number,
  ipv6: boolean,
  resolvConf: string,
  listensOn = orPort,
) => [
  `Nickname ${nickname}`,
  "ContactInfo none",
  "SocksPort 0",
  "AssumeReachable 1",
  // Clients keep to the consensus's limit on circuits, but together they are one address. A test may switch it on.
  "DoSCircuitCreationEnabled 0",
  // A relay compresses a diff from every consensus that it keeps, and there is a new one every 20 s.
  "MaxConsensusAgeForDiffs 90 seconds",
  "Address 127.0.0.1",
  ...orPortLines("127.0.0.1", orPort, listensOn),
  ...(ipv6 ? ["Address [::1]", ...orPortLines("[::1]", orPort, listensOn)] : ["AddressDisableIPv6 1"]),
  `ServerDNSResolvConfFile ${resolvConf}`,
  "ServerDNSDetectHijacking 0",
  "ServerDNSTestAddresses",
]

/** Left to their own traffic, new relays would get weights near 0 that change with every vote. */
export const bandwidthFile = (fingerprints: ReadonlyArray<string>) =>
  [Math.floor(Date.now() / 1000), ...fingerprints.map((id) => `node_id=$${id} bw=10000`), ""].join("\n")

export const authority = (
  dirPort: number,
  ipv6: boolean,
  bandwidths: string,
  params: Readonly<Record<string, number>> = {},
) => [
  "AuthoritativeDirectory 1",
  "V3AuthoritativeDirectory 1",
  `DirPort 127.0.0.1:${dirPort}`,
  "ExitRelay 0",
  `AuthDirHasIPv6Connectivity ${Number(ipv6)}`,
  "TestingDirAuthVoteGuard *",
  "TestingDirAuthVoteHSDir *",
  // Every relay is Fast and Stable.
  "AuthDirFastGuarantee 1",
  "AuthDirVoteStableGuaranteeMinUptime 0",
  "AuthDirVoteStableGuaranteeMTBF 0",
  `V3BandwidthsFile ${bandwidths}`,
  ...["V3Auth", "TestingV3AuthInitial"].flatMap((prefix) => [
    `${prefix}VotingInterval ${VOTING_INTERVAL_S}`,
    `${prefix}VoteDelay ${VOTE_DELAY_S}`,
    `${prefix}DistDelay ${VOTE_DELAY_S}`,
  ]),
  `ConsensusParams ${Object.entries({ ...CONSENSUS_PARAMETERS, ...params })
    .map((pair) => pair.join("="))
    .join(" ")}`,
]

/** `ipv6Ports` are all that it allows over IPv6. */
export const exit = (refusedPorts: ReadonlyArray<number>, ipv6Ports: ReadonlyArray<number>) => [
  "ExitRelay 1",
  "ExitPolicyRejectPrivate 0",
  // Path-bias probes go there. Public exits refuse it with the other private networks.
  "ExitPolicy reject 0.0.0.0/8:*",
  `IPv6Exit ${Number(ipv6Ports.length > 0)}`,
  ...refusedPorts.map((port) => `ExitPolicy reject *:${port}`),
  ...ipv6Ports.map((port) => `ExitPolicy accept *6:${port}`),
  "ExitPolicy accept *4:*",
  "ExitPolicy reject *:*",
]

export const bridge = (obfs4proxy: string | undefined, obfs4Port: number) => [
  "BridgeRelay 1",
  "ExitRelay 0",
  "PublishServerDescriptor 0",
  ...(obfs4proxy
    ? [
        `ServerTransportPlugin obfs4 exec ${obfs4proxy}`,
        `ServerTransportListenAddr obfs4 127.0.0.1:${obfs4Port}`,
      ]
    : []),
]

export const onionService = (directory: string, targetPort: number) => [
  `HiddenServiceDir ${directory}`,
  `HiddenServicePort 80 127.0.0.1:${targetPort}`,
]
