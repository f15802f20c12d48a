/** Keeps a service's descriptors at the HSDirs of both periods, as `Publication` directs (rend-spec §2.2). */
import * as Effect from "effect/Effect"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as Blinding from "../../../protocol/onion/Blinding.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as Period from "../../../protocol/onion/Period.ts"
import * as Publication from "../../../protocol/onion/Publication.ts"
import * as Revision from "../../../protocol/onion/Revision.ts"
import * as Ring from "../../../protocol/onion/Ring.ts"
import type { NetDir } from "../../../protocol/path/NetDir.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import { DirectoryError, type TorError } from "../../errors.ts"
import * as Paths from "../circuits/Paths.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"

/** The service's keys, HSDirs and uploads for one time period. */
export interface Term {
  readonly period: Period.Period
  readonly blinded: Blinding.BlindedSecret
  readonly signing: Ed25519.KeyPair
  /** Whether clients with our consensus look here. */
  isCurrent: boolean
  /** Whether any client with a valid consensus does. */
  isSought: boolean
  /** The responsible HSDirs, and those of them that clients ask. */
  directories: ReadonlyArray<Hop>
  asked: ReadonlyArray<Hop>
  publication: Publication.Publication
  /** What the last revision counter was made from. */
  second: number
}

export interface Publisher {
  readonly terms: () => ReadonlyArray<Term>
  /** Takes on the periods and HSDirs of a directory. */
  readonly follow: (netDir: NetDir) => Effect.Effect<void>
  /** Starts the uploads that are due. */
  readonly publish: (
    edition: Publication.Edition,
    content: Omit<Descriptors.Draft, "revision" | "signing">,
  ) => void
}

/** A DirectoryError here is the HSDir's answer. */
const outcomeOf = (problem: TorError | undefined): Publication.Outcome => {
  if (!problem) return "accepted"
  return problem._tag !== "DirectoryError" && Paths.isLocal(problem) ? "local" : "failed"
}

export const make = ({ core, rings, run, settings, wake }: Host): Publisher => {
  const { now, rng, suite } = core.world
  let terms: ReadonlyArray<Term> = []
  let followed: NetDir | undefined

  const termFor = (period: Period.Period): Term =>
    terms.find((term) => Period.idOf(term.period) === Period.idOf(period)) ?? {
      period,
      blinded: Blinding.blindSecret(suite, settings.identity, period),
      signing: Ed25519.fromSeed(rng(32)),
      isCurrent: false,
      isSought: false,
      directories: [],
      asked: [],
      publication: Publication.empty,
      second: 0,
    }

  const upload = (term: Term, directory: Hop, edition: Publication.Edition, descriptor: Uint8Array) =>
    Requests.upload(core, directory, descriptor).pipe(
      Effect.map(({ status }) =>
        status === 200
          ? undefined
          : new DirectoryError({ message: `An HSDir refused the descriptor (${status}).`, retryable: true }),
      ),
      Effect.merge,
      Effect.map((problem) => {
        term.publication = Publication.finish(
          term.publication,
          directory.fingerprint,
          edition,
          outcomeOf(problem),
          now(),
        )
        wake(problem)
      }),
    )

  return {
    terms: () => terms,
    follow: (netDir) =>
      Effect.gen(function* () {
        if (netDir === followed) return
        const { current, published, sought } = Period.of(suite, netDir)
        const periodRings = yield* Effect.forEach(published, (period) => rings(netDir, period))
        followed = netDir
        terms = periodRings.map((ring) => {
          const term = termFor(ring.period)
          const responsible = (use: "store" | "fetch") =>
            Ring.responsible(suite, ring, term.blinded.blindedKey, netDir.params, use)
          term.isCurrent = ring.period.number === current.number
          term.isSought = sought.some(({ number }) => number === ring.period.number)
          term.directories = responsible("store")
          term.asked = responsible("fetch")
          return term
        })
      }),
    publish: (edition, content) => {
      for (const term of terms) {
        const fingerprints = term.directories.map(({ fingerprint }) => fingerprint)
        const [publication, due] = Publication.plan(term.publication, fingerprints, edition, rng, now())
        term.publication = publication
        if (due.length === 0) continue
        // A retry gets a new counter too: the HSDir may hold the last one, from a run that has just ended.
        term.second = Revision.nextSecond(term.period, now(), term.second)
        const revision = Revision.counter(suite, term.blinded, term.second)
        const draft = { ...content, revision, signing: term.signing }
        const descriptor = Descriptors.build(suite, rng, term.blinded, draft, now())
        for (const directory of term.directories)
          if (due.includes(directory.fingerprint)) run(upload(term, directory, edition, descriptor))
      }
    },
  }
}
