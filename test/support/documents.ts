import * as Either from "effect/Either"
import * as DocumentBuilder from "../../src/protocol/document/DocumentBuilder.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Any from "../../src/spec/document/AnyDocument.ts"
import { rngOf, suite } from "./suites.ts"

export const HOUR = 3_600_000
export const NOW = Date.UTC(2026, 0, 15, 12, 30)

export const right = <A, E>(result: Either.Either<A, E>): A => Either.getOrThrowWith(result, (error) => error)

/** The message of a failure, or "passed". */
export const outcome = (result: Either.Either<unknown, { message: string }>) =>
  Either.match(result, { onLeft: ({ message }) => message, onRight: () => "passed" })

export const text = Bytes.toLatin1
export const bytesOf = Bytes.fromLatin1

/** The document with one replacement, which must change it. */
export const edited = (
  bytes: Uint8Array,
  from: string | RegExp,
  to: string | ((...match: Array<string>) => string),
) => {
  const changed = text(bytes).replace(from, to as string)
  if (changed === text(bytes)) throw new Error(`${from} is not in the document`)
  return bytesOf(changed)
}

export const decoded = (bytes: Uint8Array, options?: Any.DecodeOptions): any =>
  right(Any.decode(bytes, options))

export const decodedAll = (bytes: Uint8Array) => [...Any.split(bytes)].map((piece) => decoded(piece.bytes))

export const collect = async <A>(items: AsyncIterable<A>) => {
  const all: Array<A> = []
  for await (const item of items) all.push(item)
  return all
}

/** A small network with an exit, a family and a relay that has every kind of statistic. */
export const sampleNetwork = (now = NOW) => {
  const builder = DocumentBuilder.make(suite, rngOf("documents"), now)
  const day = { end: now - (now % HOUR), seconds: 86400 }
  const relays = [
    builder.relay({
      nickname: "alpha",
      platform: "Tor 0.4.9.11 on Linux",
      contact: "Zoë <zoe@example.org>",
      orAddresses: [{ address: "2001:db8::1", port: 443 }],
      exitPolicy: "reject private:*, reject 203.0.113.0/24:*, accept *:80, accept *:443",
      flags: ["Exit", "Fast", "Running", "Valid"],
      family: ["Beta"],
      uptime: 3600,
      statistics: {
        readHistory: { ...day, values: [1, 2, 3] },
        dirreqStats: day,
        dirreqV3Ips: { de: 8, "??": 16 },
        dirreqV3Share: 0.0125,
        entryStats: day,
        entryIps: { se: 24 },
        cellStats: day,
        cellProcessedCells: [9, 4],
        cellQueuedCells: [1.5, 0.25],
        cellTimeInQueue: [7, 0],
        cellCircuitsPerDecile: 12,
        connBiDirect: { period: day, connections: { below: 1, read: 2, write: 3, both: 4 } },
        exitStats: day,
        exitKibibytesRead: { 443: 5, other: 6 },
        exitKibibytesWritten: { 80: 7 },
        exitStreamsOpened: { 80: 4 },
        hidservStats: day,
        hidservDirOnionsSeen: { count: -3, parameters: { epsilon: "0.30" } },
        transports: [
          { name: "obfs4", listener: { endpoint: { address: "192.0.2.9", port: 80 }, arguments: "a=1" } },
        ],
      },
    }),
    builder.relay({ nickname: "beta", flags: ["Fast", "Guard", "Running", "Stable", "Valid"], weight: 5000 }),
    builder.relay({ nickname: "gamma" }),
  ]
  return { builder, relays }
}

/** One document of each kind that the builder makes, under its type. */
export const samples = ({ builder, relays: [relay] } = sampleNetwork()) => ({
  "server-descriptor": relay!.serverDescriptor,
  "bridge-server-descriptor": relay!.bridgeDescriptor,
  "extra-info": relay!.extraInfo,
  "bridge-extra-info": relay!.bridgeExtraInfo,
  microdescriptor: relay!.microdescriptor,
  "network-status-consensus-3": builder.consensus({ params: { circwindow: 900 } }),
  "network-status-microdesc-consensus-3": builder.microdescConsensus(),
  "network-status-vote-3": builder.vote(),
  "network-status-2": builder.networkStatusV2(),
  "bridge-network-status": builder.bridgeStatus(),
  "detached-signature-3": builder.detachedSignatures(builder.consensus()),
  "dir-key-certificate-3": decodedAll(builder.certificates)[0].bytes as Uint8Array,
  "consensus-diff": builder.diff(builder.consensus(), builder.consensus({ validAfter: NOW + HOUR })),
  "bandwidth-file": builder.bandwidthFile(),
  tordnsel: builder.exitList(),
  "hidden-service-descriptor-3": builder.onionDescriptor(),
})
