/**
 * The CPU time of one Equi-X attempt and of one verification, beside the reference implementation's:
 * `npm run bench:equix -- PATH`. PATH is the reference's own benchmark program. C tor's releases have the library,
 * and its repository has the program:
 *
 *     apt-get source tor
 *     git clone https://gitlab.torproject.org/tpo/core/tor.git tor-git
 *     git -C tor-git checkout a3513dea54c1de6da4f5224624f545cd0d527891
 *     E=tor-0.4.9.11/src/ext/equix G=tor-git/src/ext/equix
 *     mkdir extra && cp $G/src/bench.c $G/hashx/src/{hashx_thread.[ch],hashx_time.[ch],test_utils.h} extra
 *     gcc -O3 -DNDEBUG -DHASHX_SIZE=8 -DEQUIX_STATIC -DHASHX_STATIC -pthread -o equix-bench \
 *       -I$E/include -I$E/hashx/include -I$E/hashx/src -Iextra $E/src/*.c $E/hashx/src/*.c extra/*.c
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { spawnSync } from "node:child_process"
import * as EquiX from "../src/protocol/equix/EquiX.ts"
import * as NodeSolver from "../src/runtime/node/crypto/equix/NodeSolver.ts"
import { median } from "./measure.ts"

const ROUNDS = 5
const ATTEMPTS = 100

const [reference] = process.argv.slice(2)
if (!reference)
  console.log(`Without the reference, there are no ratios. The top of bench/equix.ts says how to build it.`)

/** Of all threads, the worker and V8's compilers among them, in ms. */
const cpuTime = async (run: () => unknown) => {
  const before = process.cpuUsage()
  await run()
  const { system, user } = process.cpuUsage(before)
  return (system + user) / 1000
}

/** The reference's challenges: numbers, as four little-endian bytes. */
const challengeOf = (number: number) => Uint8Array.of(number, number >> 8, number >> 16, number >> 24)

/** Its rates follow the wall clock, so they only serve to divide the CPU time that the shell reports. */
const theirs = (program: string, first: number) => {
  const args = [program, "--start", first, "--nonces", ATTEMPTS].map(String)
  const { status, stderr, stdout } = spawnSync(
    "bash",
    ["-c", `TIMEFORMAT="%U %S"; time "$@"`, "-", ...args],
    { encoding: "utf8" },
  )
  if (status !== 0) throw new Error(`${program} failed: ${stderr}`)
  const figure = (unit: string) => Number(new RegExp(`([\\d.]+) ${unit}`).exec(stdout)![1])
  const solutions = Math.round(ATTEMPTS * figure("solutions/nonce"))
  const [solving, verifying] = [1 / figure("solutions/sec"), 1 / figure("verifications/sec")]
  const cpu = 1000 * stderr.split(" ").reduce((sum, seconds) => sum + Number(seconds), 0)
  const attempt = (cpu * solving) / (solving + verifying) / ATTEMPTS
  return { solutions, attempt, verification: (cpu * verifying) / (solving + verifying) / solutions }
}

const measure = Effect.gen(function* () {
  const solver = yield* NodeSolver.make
  const ours = async (first: number) => {
    const challenges = Array.from({ length: ATTEMPTS }, (_, i) => challengeOf(first + i))
    let found: Array<ReadonlyArray<Uint8Array>> = []
    const solving = await cpuTime(
      async () => (found = await Effect.runPromise(Effect.forEach(challenges, solver.solve))),
    )
    const verifying = await cpuTime(() =>
      challenges.forEach((challenge, i) =>
        found[i]!.forEach((it) => Either.getOrThrow(EquiX.verify(challenge, it))),
      ),
    )
    const guess = Uint8Array.from({ length: EquiX.SOLUTION_LENGTH }, (_, i) => i)
    const refusing = await cpuTime(() => challenges.forEach((challenge) => EquiX.verify(challenge, guess)))
    const solutions = found.flat().length
    return {
      solutions,
      attempt: solving / ATTEMPTS,
      verification: verifying / solutions,
      refusal: refusing / ATTEMPTS,
    }
  }
  const rounds = []
  // The first round is to warm up.
  for (let first = 0; first <= ROUNDS * ATTEMPTS; first += ATTEMPTS)
    rounds.push({
      ours: yield* Effect.promise(() => ours(first)),
      theirs: reference ? theirs(reference, first) : undefined,
    })
  return rounds.slice(1)
})

const rounds = await Effect.runPromise(Effect.scoped(measure))
const of = (value: (round: (typeof rounds)[number]) => number) =>
  Number(median(rounds.map(value)).toPrecision(3))
const row = (what: "attempt" | "verification") => ({
  "ours, ms": of(({ ours }) => ours[what]),
  ...(reference && {
    "C compiled, ms": of(({ theirs }) => theirs![what]),
    ratio: of(({ ours, theirs }) => ours[what] / theirs![what]),
  }),
})
console.table({
  "an attempt": row("attempt"),
  "verifying a solution": row("verification"),
  "refusing a guess that is in order": { "ours, ms": of(({ ours }) => ours.refusal) },
})
const total = (side: "ours" | "theirs") => rounds.reduce((sum, round) => sum + round[side]!.solutions, 0)
console.log(
  `${ROUNDS * ATTEMPTS} attempts gave ${total("ours")} solutions${reference ? `, and the reference's ${total("theirs")}` : ""}.`,
)
