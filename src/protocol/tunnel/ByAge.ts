/** An immutable map from numbers that knows its oldest entry. */
import * as HashMap from "effect/HashMap"
import * as Option from "effect/Option"
import * as Order from "effect/Order"
import * as SortedMap from "effect/SortedMap"

export interface ByAge<A> {
  readonly entries: HashMap.HashMap<number, { readonly value: A; readonly serial: number }>
  readonly keys: SortedMap.SortedMap<number, number>
  readonly nextSerial: number
}

export const empty = <A>(): ByAge<A> => ({
  entries: HashMap.empty(),
  keys: SortedMap.empty(Order.number),
  nextSerial: 0,
})

const entry = <A>({ entries }: ByAge<A>, key: number) => Option.getOrUndefined(HashMap.get(entries, key))

export const size = <A>({ entries }: ByAge<A>): number => HashMap.size(entries)

export const get = <A>(map: ByAge<A>, key: number): A | undefined => entry(map, key)?.value

/** An entry that is replaced keeps its age. */
export const set = <A>(map: ByAge<A>, key: number, value: A): ByAge<A> => {
  const serial = entry(map, key)?.serial ?? map.nextSerial
  return {
    entries: HashMap.set(map.entries, key, { value, serial }),
    keys: SortedMap.set(map.keys, serial, key),
    nextSerial: map.nextSerial + 1,
  }
}

export const remove = <A>(map: ByAge<A>, key: number): ByAge<A> => {
  const found = entry(map, key)
  if (!found) return map
  return { ...map, entries: HashMap.remove(map.entries, key), keys: SortedMap.remove(map.keys, found.serial) }
}

/** The key of the oldest entry. */
export const oldest = <A>({ keys }: ByAge<A>): number | undefined =>
  Option.getOrUndefined(SortedMap.headOption(keys))?.[1]
