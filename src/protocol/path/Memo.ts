/** A cache for functions of objects. */

/**
 * Remembers a function's result for as long as its argument lives. Many relays share one list of flags or one
 * family.
 */
export const byIdentity = <K extends object, V>(compute: (key: K) => V): ((key: K) => V) => {
  const known = new WeakMap<K, V>()
  return (key) => {
    let value = known.get(key)
    if (value === undefined) known.set(key, (value = compute(key)))
    return value
  }
}
