/**
 * The directory as it is stored: the documents themselves, checked anew whenever they are read.
 * The format's version is in the folder's name. A cache that fails only costs a download.
 */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import type * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import type * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Base64 from "../../spec/document/Base64.ts"
import type { Pool } from "../../spec/document/Pool.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import type { StorageError } from "../errors.ts"
import type { StorageService } from "../Storage.ts"
import type { World } from "../World.ts"
import * as Download from "./Download.ts"

const CONSENSUS = "directory-1/consensus"
const CERTIFICATES = "directory-1/certificates"

/** Microdescriptors are spread over files by the first four bits of their digests, so that none is large to read or rewrite. */
const shardOf = (digest: string): string =>
  `directory-1/microdescriptors-${(Base64.sextetAt(digest, 0) >> 2).toString(16)}`

/**
 * A renewal brings a few for every file, and rewriting all would take 20 MB of writes and twice that of
 * memory. So new ones wait here, and a save moves only the largest groups of them to their files.
 */
const RECENT = "directory-1/microdescriptors-recent"
const SHARDS_PER_SAVE = 2
const MAX_WAITING = 256

export interface Cache {
  /** The stored consensus, unchecked: only for use as the base of a diff. */
  readonly base: Effect.Effect<Uint8Array | undefined>
  readonly certificates: Effect.Effect<ReadonlyArray<KeyCertificates.Verified>>
  /** The stored consensus, if it passes every check now. */
  readonly consensus: (
    certificates: ReadonlyArray<KeyCertificates.Verified>,
  ) => Effect.Effect<Download.Consensus | undefined>
  readonly microdescriptors: (
    wanted: ReadonlySet<string>,
  ) => Effect.Effect<Map<string, Microdescriptors.Usable>>
  readonly saveConsensus: (consensus: Download.Consensus) => Effect.Effect<void>
  /** Adds some, and drops from the files that it rewrites those that are no longer listed. */
  readonly saveMicrodescriptors: (
    added: ReadonlyArray<Microdescriptors.Digested>,
    listed: ReadonlySet<string>,
  ) => Effect.Effect<void>
}

export const make = (
  world: World,
  network: NetworkDefinition,
  storage: StorageService,
  pool: Pool,
): Cache => {
  const tolerate = <A>(effect: Effect.Effect<A, StorageError>): Effect.Effect<A | undefined> =>
    Effect.catchAll(effect, ({ message }) =>
      Effect.as(Effect.logWarning(`The directory cache is not in use. ${message}`), undefined),
    )
  const read = (name: string) => tolerate(storage.read(name))
  const write = (name: string, parts: ReadonlyArray<{ readonly bytes: Uint8Array }>) =>
    tolerate(
      storage.write(
        name,
        parts.length === 1 ? parts[0]!.bytes : Bytes.concat(parts.map(({ bytes }) => bytes)),
      ),
    )
  const readShard = (name: string, wanted: ReadonlySet<string>) =>
    Effect.flatMap(read(name), (bytes = Bytes.empty) =>
      Download.readMicrodescriptors(world, bytes, wanted, pool),
    )

  const writeShard = (name: string, all: ReadonlyArray<Microdescriptors.Digested>) =>
    write(name, [...new Map(all.map((one) => [one.digest, one])).values()])

  return {
    base: read(CONSENSUS),
    certificates: Effect.map(read(CERTIFICATES), (bytes = Bytes.empty) =>
      Download.readCertificates(world, network, bytes),
    ),
    consensus: (certificates) =>
      Effect.flatMap(read(CONSENSUS), (bytes) => {
        const parsed = bytes && ConsensusTrust.parse(bytes)
        if (!parsed || Either.isLeft(parsed)) return Effect.succeed(undefined)
        return Effect.orElseSucceed(
          Download.verifyConsensus(world, network, parsed.right, certificates),
          () => undefined,
        )
      }),
    microdescriptors: (wanted) => {
      const found = new Map<string, Microdescriptors.Usable>()
      const load = (name: string) =>
        Effect.map(readShard(name, wanted), (shard) =>
          shard.forEach(({ digest, value }) => found.set(digest, value)),
        )
      return Effect.as(
        Effect.forEach(new Set([RECENT, ...[...wanted].map(shardOf)]), load, {
          concurrency: 2,
          discard: true,
        }),
        found,
      )
    },
    saveConsensus: ({ certificates, verified }) =>
      Effect.asVoid(Effect.zipRight(write(CERTIFICATES, certificates), write(CONSENSUS, [verified]))),
    saveMicrodescriptors: (added, listed) =>
      Effect.gen(function* () {
        const recent = [...(yield* readShard(RECENT, listed)), ...added]
        const waiting = Object.entries(Arr.groupBy(recent, ({ digest }) => shardOf(digest))).sort(
          ([, a], [, b]) => b.length - a.length,
        )
        const [later, now] = Arr.partition(
          waiting,
          ([, some], rank) => rank < SHARDS_PER_SAVE || some.length > MAX_WAITING,
        )
        for (const [name, some] of now)
          yield* writeShard(name, [...(yield* readShard(name, listed)), ...some])
        yield* writeShard(
          RECENT,
          later.flatMap(([, some]) => some),
        )
      }),
  }
}
