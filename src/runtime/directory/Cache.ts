/**
 * The directory as it is stored: the documents themselves, checked anew whenever they are read.
 * The format's version is in the folder's name. A cache that fails only costs a download.
 */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import type * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Base64 from "../../spec/document/Base64.ts"
import type { Pool } from "../../spec/document/Pool.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import type { StorageError } from "../errors.ts"
import { yieldToEventLoop } from "../io/EventLoop.ts"
import { append, type StorageService } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import * as Download from "./Download.ts"

const CONSENSUS = "directory-1/consensus"
const CERTIFICATES = "directory-1/certificates"

/** Microdescriptors are spread over files by the first four bits of their digests, so that none is large to read or rewrite. */
const shardOf = (digest: string): string =>
  `directory-1/microdescriptors-${(Base64.sextetAt(digest, 0) >> 2).toString(16)}`

/** Version 1 may also hold microdescriptors of any digest here. `tidy` moves them to their files. */
const RECENT = "directory-1/microdescriptors-recent"

/** New ones are appended. A file is rewritten when this share of it is of no use, but only a few at a time. */
const WASTEFUL = 1 / 8
const REWRITES_AT_ONCE = 2

/** A file with this share of no use is rewritten in any case. */
const BLOATED = 1 / 3

type Digests = Pick<ReadonlySet<string>, "has">

export interface Cache {
  /** The stored consensus, unchecked: only for use as the base of a diff. */
  readonly base: Effect.Effect<Uint8Array | undefined>
  readonly certificates: Effect.Effect<ReadonlyArray<KeyCertificates.Verified>>
  /** The stored consensus, if it passes every check now. */
  readonly consensus: (
    certificates: ReadonlyArray<KeyCertificates.Verified>,
  ) => Effect.Effect<Download.Consensus | undefined>
  /** Hands over the wanted ones, a file at a time. */
  readonly microdescriptors: (
    wanted: ReadonlySet<string>,
    take: (some: ReadonlyArray<Microdescriptors.Vouched>) => void,
  ) => Effect.Effect<void>
  readonly saveConsensus: (consensus: Download.Consensus) => Effect.Effect<void>
  readonly saveMicrodescriptors: (
    added: ReadonlyArray<Microdescriptors.Piece>,
    listed: Digests,
  ) => Effect.Effect<void>
  /** Rewrites the files that hold much else than the listed ones that we have. */
  readonly tidy: (listed: Digests, have: Iterable<string>) => Effect.Effect<void>
}

const joined = (parts: ReadonlyArray<{ readonly bytes: Uint8Array }>): Uint8Array =>
  parts.length === 1 ? parts[0]!.bytes : Bytes.concat(parts.map(({ bytes }) => bytes))

export const make = (
  world: World,
  network: NetworkDefinition,
  storage: StorageService,
  pool: Pool,
): Cache => {
  /** What this process knows each file to hold. */
  const contents = new Map<string, { readonly count: number; readonly size: number }>()

  const tolerate = <A>(effect: Effect.Effect<A, StorageError>): Effect.Effect<A | undefined> =>
    Effect.catchAll(effect, ({ message }) =>
      Effect.as(Effect.logWarning(`The directory cache is not in use. ${message}`), undefined),
    )
  const read = (name: string) => tolerate(storage.read(name))

  const listedIn = (bytes: Uint8Array | undefined, listed: Digests): Array<Microdescriptors.Piece> => {
    const pieces = [...Microdescriptors.split(world.suite, bytes ?? Bytes.empty)]
    return [...new Map(pieces.map((one) => [one.digest, one])).values()].filter(({ digest }) =>
      listed.has(digest),
    )
  }

  const rewrite = (name: string, listed: Digests) =>
    storage.update(name, (bytes) => {
      const kept = listedIn(bytes, listed)
      const content = joined(kept)
      contents.set(name, { count: kept.length, size: content.length })
      return content
    })

  const add = (added: ReadonlyArray<Microdescriptors.Piece>, listed: Digests) =>
    Effect.gen(function* () {
      for (const [name, some] of Object.entries(Arr.groupBy(added, ({ digest }) => shardOf(digest)))) {
        const bytes = joined(some)
        const { count = 0, size = 0 } = contents.get(name) ?? {}
        contents.set(name, { count: count + some.length, size: size + bytes.length })
        // Processes that start together all fetch the same ones.
        const stored = yield* append(storage, name, bytes)
        if (contents.get(name)!.size < stored * (1 - BLOATED)) yield* rewrite(name, listed)
      }
    })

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
    microdescriptors: (wanted, take) => {
      const load = (name: string) =>
        Effect.gen(function* () {
          const bytes = (yield* read(name)) ?? Bytes.empty
          const { count, found } = yield* Download.readMicrodescriptors(world, bytes, wanted, pool)
          contents.set(name, { count, size: bytes.length })
          take(found)
        })
      return Effect.forEach(new Set([RECENT, ...[...wanted].map(shardOf)]), load, {
        concurrency: 2,
        discard: true,
      })
    },
    saveConsensus: ({ certificates, verified }) =>
      Effect.asVoid(
        Effect.zipRight(
          tolerate(storage.write(CERTIFICATES, joined(certificates))),
          tolerate(storage.write(CONSENSUS, verified.bytes)),
        ),
      ),
    saveMicrodescriptors: (added, listed) => Effect.asVoid(tolerate(add(added, listed))),
    tidy: (listed, have) =>
      Effect.gen(function* () {
        if (contents.get(RECENT)?.count) {
          yield* add(listedIn(yield* storage.read(RECENT), listed), listed)
          yield* storage.remove(RECENT)
        }
        contents.delete(RECENT)
        const useful = Arr.groupBy(have, shardOf)
        const wasted = [...contents]
          .map(([name, { count }]) => ({ name, share: count && 1 - (useful[name]?.length ?? 0) / count }))
          .sort((a, b) => b.share - a.share)
          .filter(({ share }, rank) => share > (rank < REWRITES_AT_ONCE ? WASTEFUL : BLOATED))
        for (const { name } of wasted) yield* Effect.zipRight(yieldToEventLoop, rewrite(name, listed))
      }).pipe(tolerate, Effect.asVoid),
  }
}
