import type { VNode } from 'preact'
import { useContext } from 'preact/hooks'
import type { Purchase } from './history.js'
import { Card, Coins, CurrencySymbol, Empty, Figure, largest, share, useShown } from './parts.js'

const SHOWN = 24

const when = (at: number): string => new Date(at).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' })

export function Spending({ purchases }: { purchases: Purchase[] }): VNode {
  const [symbol, inCurrency] = [useContext(CurrencySymbol), useShown()]
  const shown = purchases.slice(-SHOWN)
  const most = largest(shown.map(({ fee }) => BigInt(fee)))
  const total = purchases.reduce((sum, { fee }) => sum + BigInt(fee), 0n)
  const summary = purchases.length > 0 && (
    <>
      <Coins units={total} /> for {purchases.length} {purchases.length === 1 ? 'answer' : 'answers'}
    </>
  )
  return (
    <Card name="Spending" aside={summary}>
      {shown[0] ? (
        <figure>
          <div class="scale aside" aria-hidden="true">
            <Figure units={most} />
            <span>0</span>
          </div>
          <div class="chart">
            {shown.map(({ at, model, fee }, index) => {
              const label = `${inCurrency(BigInt(fee))}, ${model}, ${when(at)}`
              return (
                <i
                  key={index}
                  role="img"
                  aria-label={label}
                  title={label}
                  style={{ height: `${share(BigInt(fee), most)}%` }}
                />
              )
            })}
          </div>
          <figcaption class="aside">
            {symbol} per answer, since {when(shown[0].at)}
          </figcaption>
        </figure>
      ) : (
        <Empty>Each answer that you buy in this browser will show here.</Empty>
      )}
    </Card>
  )
}
