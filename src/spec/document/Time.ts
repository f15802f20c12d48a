/** Times as documents write them: in UTC, to the second. They decode to ms since the epoch. */

const DAY = 86_400_000

/** The last time that four digits of year can write. */
export const LAST: number = 253_402_300_799_000

/** The number that the digits from `start` up to `end` spell, or NaN. */
export const digits = (text: string, start: number = 0, end: number = text.length): number => {
  let value = start < end ? 0 : NaN
  for (let i = start; i < end; i++) {
    const digit = text.charCodeAt(i) - 0x30
    value = digit >= 0 && digit <= 9 ? value * 10 + digit : NaN
  }
  return value
}

// The last date that was read: a document has thousands of times on a few days, and `Date` is slow.
let known = { number: 0, midnight: NaN }

const midnightOf = (year: number, month: number, day: number): number => {
  const number = (year * 100 + month) * 100 + day
  if (number !== known.number) {
    const midnight = Date.UTC(year, month - 1, day)
    const exists =
      year >= 1970 && month >= 1 && month <= 12 && day >= 1 && midnight + DAY <= Date.UTC(year, month)
    known = { number, midnight: exists ? midnight : NaN }
  }
  return known.midnight
}

/** Reads `YYYY-MM-DD` and `HH:MM:SS`, or gives NaN. */
export const parse = (date: string, clock: string): number => {
  const isShaped =
    date.length === 10 &&
    date[4] === "-" &&
    date[7] === "-" &&
    clock.length === 8 &&
    clock[2] === ":" &&
    clock[5] === ":"
  const hour = digits(clock, 0, 2)
  const minute = digits(clock, 3, 5)
  const second = digits(clock, 6)
  if (!isShaped || hour > 23 || minute > 59 || second > 60) return NaN
  return (
    midnightOf(digits(date, 0, 4), digits(date, 5, 7), digits(date, 8)) +
    ((hour * 60 + minute) * 60 + second) * 1000
  )
}
