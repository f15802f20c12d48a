import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"

/** Runs an Effect, and gives its result with the warnings and errors that it logged. */
export const withLogs = async <A>(effect: Effect.Effect<A, unknown>): Promise<[A, Array<string>]> => {
  const logs: Array<string> = []
  const logger = Logger.make(({ message }) => void logs.push(String(message)))
  const result = await effect.pipe(
    Logger.withMinimumLogLevel(LogLevel.Warning),
    Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
    Effect.runPromise,
  )
  return [result, logs]
}
