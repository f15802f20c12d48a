/**
 * SAMPLED_GUARDS: the only relays that a client will try as a first hop (guard-spec §4.1). The sample is
 * stored, and has a limit on its size. So an attacker who blocks guard after guard cannot lead the client
 * through the whole network to a guard of their own.
 */
import * as Bytes from "../../spec/Bytes.ts"
import { MAX_ENDPOINTS, MAX_GUARDS, type SampledGuard } from "../../spec/stored/GuardState.ts"
import * as Weighted from "../path/Weighted.ts"
import * as Rng from "../Rng.ts"
import type { Candidate, Universe } from "./Universe.ts"

/** Guards in the order in which they were drawn. */
export type Sample = ReadonlyArray<SampledGuard>

/**
 * A random date up to `spread` ago. A guard's expiry then does not tell when it was chosen (guard-spec §A.2).
 */
const backdate = (rng: Rng.Rng, now: number, spread: number): number =>
  Math.floor(now) - Rng.between(rng, 0, Math.floor(spread))

const located = (guard: SampledGuard, { target }: Candidate): SampledGuard => ({
  ...guard,
  endpoints: target.endpoints.slice(0, MAX_ENDPOINTS).map(({ address, port }) => ({ address, port })),
  ed25519Identity: target.ed25519Identity ? Bytes.toHex(target.ed25519Identity) : guard.ed25519Identity,
})

/** In the restricted sample, a guard that was drawn under other rules than today's. */
const isLeftOver = (guard: SampledGuard, universe: Universe): boolean =>
  universe.sample === "restricted" && universe.candidates.get(guard.id)?.allowed === false

const hasExpired = (guard: SampledGuard, { parameters }: Universe, now: number): boolean =>
  now - (guard.unlistedSince ?? now) > parameters.removeUnlistedAfter ||
  (now - guard.addedAt > parameters.lifetime &&
    now - (guard.confirmedAt ?? -Infinity) > parameters.confirmedLifetime)

/**
 * Notes which guards are listed and at what addresses, and drops those that have expired (guard-spec §4.10).
 */
export const refresh = (sample: Sample, universe: Universe, rng: Rng.Rng, now: number): Sample =>
  sample
    .map((guard) => {
      const candidate = universe.candidates.get(guard.id)
      if (candidate) return { ...located(guard, candidate), unlistedSince: undefined }
      const spread = universe.parameters.removeUnlistedAfter / 5
      return { ...guard, unlistedSince: guard.unlistedSince ?? backdate(rng, now, spread) }
    })
    .filter((guard) => !hasExpired(guard, universe, now))

/** How many guards a sample may hold, however many of them fail: MAX_SAMPLE_SIZE at most. */
const limit = ({ sample, parameters }: Universe, population: number): number =>
  sample === "bridges"
    ? Infinity
    : Math.max(
        parameters.minUsable,
        Math.min(parameters.maxSize, Math.floor(population * parameters.maxFraction)),
      )

/**
 * Draws guards until enough are usable or the sample is full. The default sample is drawn without
 * regard to the user's rules, so that it does not keep a trace of rules that they once had.
 */
export const extend = (
  sample: Sample,
  universe: Universe,
  isUsable: (guard: SampledGuard) => boolean,
  rng: Rng.Rng,
  now: number,
): Sample => {
  const { parameters } = universe
  let wanted = parameters.minUsable - sample.filter(isUsable).length
  if (wanted <= 0) return sample

  const population = [...universe.candidates.values()].filter(
    ({ allowed }) => allowed || universe.sample === "default",
  )
  // Left-over guards take no room, or a change of rules could leave a full sample with no usable guard.
  const held = sample.filter((guard) => !isLeftOver(guard, universe)).length
  const room = Math.min(limit(universe, population.length) - held, MAX_GUARDS - sample.length)
  const taken = new Set(sample.map(({ id }) => id))
  const table = Weighted.table(population, ({ weight }) => weight)
  const added: Array<SampledGuard> = []
  while (wanted > 0 && added.length < room) {
    const candidate = Weighted.drawWhere(rng, table, ({ id }) => !taken.has(id))
    if (!candidate) break
    const addedAt = backdate(rng, now, parameters.lifetime / 10)
    added.push(located({ id: candidate.id, endpoints: [], addedAt }, candidate))
    taken.add(candidate.id)
    if (candidate.allowed) wanted--
  }
  return added.length === 0 ? sample : [...sample, ...added]
}

/** Records that a guard has carried a circuit that was used (guard-spec §4.3). */
export const confirm = (
  sample: Sample,
  id: string,
  universe: Universe,
  rng: Rng.Rng,
  now: number,
): Sample => {
  const index = sample.findIndex((guard) => guard.id === id && guard.confirmedAt === undefined)
  if (index < 0) return sample
  const confirmedAt = backdate(rng, now, universe.parameters.lifetime / 10)
  return sample.with(index, { ...sample[index]!, confirmedAt })
}
