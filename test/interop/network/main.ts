/** Keeps a private network up until this process is stopped. */
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as Effect from "effect/Effect"
import { parseArgs } from "node:util"
import { startNetwork } from "./launcher.ts"

const USAGE =
  "usage: node --import tsx test/interop/network/main.ts DIR [--base-port 1024..65000] [--delay 0..1000] [--param NAME=VALUE]..."

const refuse = (): never => {
  console.error(USAGE)
  process.exit(2)
}

const within = (text: string | undefined, min: number, max: number) => {
  if (text === undefined) return undefined
  return /^\d+$/.test(text) && Number(text) >= min && Number(text) <= max ? Number(text) : refuse()
}

const readParam = (text: string) => {
  const [, name, value] = /^([\w-]+)=(-?\d+)$/.exec(text) ?? refuse()
  return [name!, Number(value)] as const
}

const { values, positionals } = parseArgs({
  options: {
    "base-port": { type: "string" },
    delay: { type: "string" },
    param: { type: "string", multiple: true },
  },
  allowPositionals: true,
})
if (positionals.length !== 1) refuse()
const options = {
  basePort: within(values["base-port"], 1024, 65000),
  delay: within(values.delay, 0, 1000),
  params: Object.fromEntries(values.param?.map(readParam) ?? []),
}

const report = (step: string) => console.error(`${process.uptime().toFixed(0).padStart(4)} s  ${step}`)

Effect.gen(function* () {
  const { directory, torrc, origin } = yield* startNetwork(positionals[0]!, { ...options, report })
  console.log(`ready, as process ${process.pid}`)
  console.log(`  TOR_TEST_NETWORK=${directory} npx vitest run --project interop`)
  console.log(`  effect-tor fetch ${origin.http}/ --network ${torrc}`)
  yield* Effect.never
}).pipe(Effect.scoped, NodeRuntime.runMain)
