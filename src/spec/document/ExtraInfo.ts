/** A relay's or bridge's statistics (dir-spec §2.1.2). */
import type { Endpoint } from "../Address.ts"
import * as Document from "./Document.ts"
import { count, counts, history, overload, period } from "./Statistics.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, last, many, once, optional, ordered } = Table
const { base64, decimal, hexDigest, object, pairs, struct, uint } = Value

/** By country, port, status or whatever else the line counts. */
const tally = pairs(count, ",")

const obfuscated = struct({ count, parameters: pairs(Value.token) })

const four = Value.separated(",", count)

const directions = Value.map(
  four,
  () => struct({ below: count, read: count, write: count, both: count }).type(),
  ([below, read, write, both, ...more]) =>
    both === undefined || more.length > 0
      ? Value.reject("needs four counts")
      : { below: below!, read: read!, write: write!, both },
  ({ below, read, write, both }) => [below, read, write, both],
)

const biDirect = struct({ period, connections: directions })

const share = Value.word(
  decimal.type,
  decimal.parse,
  (fraction) => `${decimal.print(Number(`${decimal.print(fraction)}e2`))}%`,
)

/** Where a transport listens. A published bridge's line has only the transport's name. */
const listener: Value.Value<{ readonly endpoint: Endpoint; readonly arguments: string }> = struct({
  endpoint: Value.endpoint,
  arguments: Value.text,
})

const body = [
  first("extra-info", { nickname: Value.nickname, fingerprint: hexDigest }),
  ordered(optional("identity-ed25519", { identityCertificate: object("ED25519 CERT") })),
  optional("master-key-ed25519", { ed25519Identity: base64(32, "bare") }),
  once("published", { published: Value.time }),
  optional("write-history", { writeHistory: history }),
  optional("read-history", { readHistory: history }),
  optional("ipv6-write-history", { ipv6WriteHistory: history }),
  optional("ipv6-read-history", { ipv6ReadHistory: history }),
  optional("dirreq-write-history", { dirreqWriteHistory: history }),
  optional("dirreq-read-history", { dirreqReadHistory: history }),
  optional("geoip-db-digest", { geoipDbDigest: hexDigest }),
  optional("geoip6-db-digest", { geoip6DbDigest: hexDigest }),
  optional("geoip-start-time", { geoipStartTime: Value.time }),
  optional("geoip-client-origins", { geoipClientOrigins: tally }),
  optional("dirreq-stats-end", { dirreqStats: period }),
  optional("dirreq-v2-ips", { dirreqV2Ips: tally }),
  optional("dirreq-v3-ips", { dirreqV3Ips: tally }),
  optional("dirreq-v2-reqs", { dirreqV2Requests: tally }),
  optional("dirreq-v3-reqs", { dirreqV3Requests: tally }),
  optional("dirreq-v2-share", { dirreqV2Share: share }),
  optional("dirreq-v3-share", { dirreqV3Share: share }),
  optional("dirreq-v2-resp", { dirreqV2Responses: tally }),
  optional("dirreq-v3-resp", { dirreqV3Responses: tally }),
  optional("dirreq-v2-direct-dl", { dirreqV2DirectDownloads: tally }),
  optional("dirreq-v3-direct-dl", { dirreqV3DirectDownloads: tally }),
  optional("dirreq-v2-tunneled-dl", { dirreqV2TunneledDownloads: tally }),
  optional("dirreq-v3-tunneled-dl", { dirreqV3TunneledDownloads: tally }),
  optional("entry-stats-end", { entryStats: period }),
  optional("entry-ips", { entryIps: tally }),
  optional("cell-stats-end", { cellStats: period }),
  optional("cell-processed-cells", { cellProcessedCells: counts }),
  optional("cell-queued-cells", { cellQueuedCells: Value.rest(Value.separated(",", decimal)) }),
  optional("cell-time-in-queue", { cellTimeInQueue: counts }),
  optional("cell-circuits-per-decile", { cellCircuitsPerDecile: count }),
  optional("conn-bi-direct", { connBiDirect: biDirect }),
  optional("ipv6-conn-bi-direct", { ipv6ConnBiDirect: biDirect }),
  optional("exit-stats-end", { exitStats: period }),
  optional("exit-kibibytes-written", { exitKibibytesWritten: tally }),
  optional("exit-kibibytes-read", { exitKibibytesRead: tally }),
  optional("exit-streams-opened", { exitStreamsOpened: tally }),
  optional("hidserv-stats-end", { hidservStats: period }),
  optional("hidserv-rend-relayed-cells", { hidservRendRelayedCells: obfuscated }),
  optional("hidserv-dir-onions-seen", { hidservDirOnionsSeen: obfuscated }),
  optional("hidserv-v3-stats-end", { hidservV3Stats: period }),
  optional("hidserv-rend-v3-relayed-cells", { hidservRendV3RelayedCells: obfuscated }),
  optional("hidserv-dir-v3-onions-seen", { hidservDirV3OnionsSeen: obfuscated }),
  optional("padding-counts", { paddingCounts: struct({ period, counts: pairs(count) }) }),
  optional("overload-general", { overloadGeneral: overload }),
  optional("overload-ratelimits", {
    overloadRateLimits: struct({
      version: uint(),
      time: Value.time,
      rate: count,
      burst: count,
      reads: count,
      writes: count,
    }),
  }),
  optional("overload-fd-exhausted", { overloadFdExhausted: overload }),
  many("transport", { transports: struct({ name: Value.token, listener: Value.optional(listener) }) }),
  many("transport-info", { transportInfo: Value.text }),
  optional("bridge-stats-end", { bridgeStats: period }),
  optional("bridge-ips", { bridgeIps: tally }),
  optional("bridge-ip-versions", { bridgeIpVersions: tally }),
  optional("bridge-ip-transports", { bridgeIpTransports: tally }),
] as const

const relay = Table.make(
  ...body,
  ordered(optional("router-sig-ed25519", { ed25519Signature: base64(64, "bare") })),
  last("router-signature", { signature: object("SIGNATURE") }),
)

/** A relay's or bridge's own statistics, not yet checked. */
export interface ExtraInfo extends Table.Type<typeof relay> {}
/** A relay's or bridge's own statistics, not yet checked. */
export const ExtraInfo: Document.Format<ExtraInfo> = Document.make("ExtraInfo", relay)

const bridge = Table.make(
  ...body,
  optional("router-digest-sha256", { digestSha256: Value.digest256 }),
  once("router-digest", { digest: hexDigest }),
)

/** A bridge's statistics as CollecTor publishes them. */
export interface BridgeExtraInfo extends Table.Type<typeof bridge> {}
/** A bridge's statistics as CollecTor publishes them. */
export const BridgeExtraInfo: Document.Format<BridgeExtraInfo> = Document.make("BridgeExtraInfo", bridge)
