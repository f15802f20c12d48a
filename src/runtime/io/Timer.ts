/** The one timer of a machine, which sets it by an action. */
import * as Effect from "effect/Effect"
import type { World } from "../services/World.ts"
import * as Signal from "./Signal.ts"

export interface Timer {
  /** Has it run out in so many ms, in place of any earlier setting. */
  readonly set: (delay: number) => void
  /** Waits until it has been set and has run out. It is then unset. */
  readonly expired: Effect.Effect<void>
}

export const make = ({ monotonic }: Pick<World, "monotonic">): Timer => {
  const changed = Signal.make()
  let setting: { readonly at: number } | undefined

  const expired: Effect.Effect<void> = changed.until(() => {
    const seen = setting
    if (!seen) return undefined
    const replaced = changed.until(() => (setting === seen ? undefined : Effect.void))
    return Effect.flatMap(Effect.timeoutOption(replaced, Math.max(0, seen.at - monotonic())), () =>
      setting === seen ? Effect.sync(() => void (setting = undefined)) : expired,
    )
  })

  return { set: (delay) => ((setting = { at: monotonic() + delay }), changed.notify()), expired }
}
