/** Keeps a service's descriptor at the HSDirs of one time period, as `Publication` directs (rend-spec §2.2). */
import * as Effect from "effect/Effect"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import type * as Blinding from "../../../protocol/onion/Blinding.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import type * as Period from "../../../protocol/onion/Period.ts"
import * as Publication from "../../../protocol/onion/Publication.ts"
import * as Revision from "../../../protocol/onion/Revision.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import { DirectoryError, type TorError } from "../../errors.ts"
import * as Paths from "../circuits/Paths.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"

export interface Publisher {
  readonly state: () => Publication.Publication
  /** Starts the uploads that are due to the responsible HSDirs. */
  readonly publish: (
    directories: ReadonlyArray<Hop>,
    edition: Publication.Edition,
    content: Omit<Descriptors.Draft, "revision" | "signing">,
  ) => void
}

/** A DirectoryError here is the HSDir's answer. */
const outcomeOf = (problem: TorError | undefined): Publication.Outcome => {
  if (!problem) return "accepted"
  return problem._tag !== "DirectoryError" && Paths.isLocal(problem) ? "local" : "failed"
}

export const make = (
  { core, run, wake }: Host,
  period: Period.Period,
  blinded: Blinding.BlindedSecret,
): Publisher => {
  const { now, rng, suite } = core.world
  const signing = Ed25519.fromSeed(rng(32))
  let state = Publication.empty
  /** What the last revision counter was made from. */
  let second = 0

  const upload = (directory: Hop, edition: Publication.Edition, descriptor: Uint8Array) =>
    Requests.upload(core, directory, descriptor).pipe(
      Effect.map(({ status }) =>
        status === 200
          ? undefined
          : new DirectoryError({ message: `An HSDir refused the descriptor (${status}).`, retryable: true }),
      ),
      Effect.merge,
      Effect.map((problem) => {
        state = Publication.finish(state, directory.fingerprint, edition, outcomeOf(problem), now())
        wake(problem)
      }),
    )

  return {
    state: () => state,
    publish: (directories, edition, content) => {
      const fingerprints = directories.map(({ fingerprint }) => fingerprint)
      const [next, due] = Publication.plan(state, fingerprints, edition, rng, now())
      state = next
      if (due.length === 0) return
      // A retry gets a new counter too: the HSDir may hold the last one, from a run that has just ended.
      second = Revision.nextSecond(period, now(), second)
      const revision = Revision.counter(suite, blinded, second)
      const descriptor = Descriptors.build(suite, rng, blinded, { ...content, revision, signing }, now())
      for (const directory of directories)
        if (due.includes(directory.fingerprint)) run(upload(directory, edition, descriptor))
    },
  }
}
