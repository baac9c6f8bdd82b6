package main

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

func (r *report) latencyPlot() []byte {
	chartOf := func(n int, title string, wait func(sample) time.Duration) chart {
		c := chart{title: fmt.Sprintf("%d members: %s, ms", n, title), xLabel: "messages/s offered"}
		for _, system := range pacedSystems {
			var line []point
			res := r.Results[withMembers(system, n)]
			add := func(s sample) {
				// Two loads that are nearly the same would only draw their noise.
				if !slices.ContainsFunc(line, func(p point) bool { return max(p.x/s.Offered, s.Offered/p.x) < 1.25 }) {
					line = append(line, point{s.Offered, wait(s).Seconds() * 1e3})
				}
			}
			for _, s := range res.AtRate {
				add(s)
			}
			for _, s := range res.Paced {
				add(s)
			}
			slices.SortFunc(line, func(a, b point) int { return cmp.Compare(a.x, b.x) })
			c.lines = append(c.lines, line)
		}
		return c
	}
	var charts []chart
	for _, n := range plottedSizes {
		charts = append(charts,
			chartOf(n, "median wait", func(s sample) time.Duration { return s.Median }),
			chartOf(n, "99th percentile", func(s sample) time.Duration { return s.P99 }))
	}
	return drawCharts(pacedSystems, charts...)
}

func (r *report) costPlot() []byte {
	chartOf := func(title string, cost func(res result, n float64) float64) chart {
		c := chart{title: title, xLabel: "members"}
		for _, n := range groupSizes {
			c.xTicks = append(c.xTicks, float64(n))
		}
		for _, system := range contenders {
			var line []point
			for _, n := range groupSizes {
				if res := r.Results[withMembers(system, n)]; res.Full.WireBytes > 0 {
					line = append(line, point{float64(n), cost(res, float64(n))})
				}
			}
			c.lines = append(c.lines, line)
		}
		return c
	}
	return drawCharts(contenders,
		chartOf("CPU per message and member, µs", func(res result, n float64) float64 {
			return res.Full.cpuPerMessage() * 1e6 / n
		}),
		chartOf("Wire bytes per message and receiver", func(res result, n float64) float64 {
			return res.Full.wirePerMessage() / (n - 1)
		}),
	)
}

type point struct{ x, y float64 }

// A chart has logarithmic axes and one line per system.
type chart struct {
	title, xLabel string
	xTicks        []float64 // nil to fit the data
	lines         [][]point
}

// Colours that differ also for the colour-blind.
var colours = map[string]string{"bcrb": "#0072b2", "release": "#999999", "gossip": "#e69f00", "packed": "#d55e00", "comet": "#009e73"}

// The layout, in pixels.
const (
	chartWidth, chartHeight = 430, 345
	legendHeight            = 35
	plotLeft, plotRight     = 60, 392
	plotTop, plotBottom     = 40, 290
)

// drawCharts returns an SVG picture of the charts, two to a row. Their lines are in
// the order of names.
func drawCharts(names []string, charts ...chart) []byte {
	var b bytes.Buffer
	pictureHeight := (len(charts)+1)/2*chartHeight + legendHeight
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="12" fill="#333">`+"\n", 2*chartWidth, pictureHeight)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	for i, c := range charts {
		fmt.Fprintf(&b, `<g transform="translate(%d %d)">`+"\n", i%2*chartWidth, i/2*chartHeight)
		c.draw(&b, names)
		b.WriteString("</g>\n")
	}
	for i, system := range names {
		x, y := float64(plotLeft+i*160), float64(pictureHeight-20)
		drawLine(&b, []point{{x, y}, {x + 24, y}}, colours[system])
		drawText(&b, point{x + 34, y + 4}, "start", systems[system].title)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}

func (c chart) draw(b *bytes.Buffer, names []string) {
	xTicks, yTicks := c.xTicks, c.ticks(func(p point) float64 { return p.y })
	if xTicks == nil {
		xTicks = c.ticks(func(p point) float64 { return p.x })
	}
	toX, toY := logScale(xTicks, plotLeft, plotRight), logScale(yTicks, plotBottom, plotTop)
	fmt.Fprintf(b, `<text x="%d" y="%d" font-size="14" font-weight="bold">%s</text>`+"\n", plotLeft, plotTop-16, c.title)
	drawText(b, point{(plotLeft + plotRight) / 2, plotBottom + 40}, "middle", c.xLabel)
	for _, x := range xTicks {
		fmt.Fprintf(b, `<path d="M%.1f %dV%d" stroke="#ddd"/>`+"\n", toX(x), plotTop, plotBottom)
		drawText(b, point{toX(x), plotBottom + 18}, "middle", figure(x, ""))
	}
	for _, y := range yTicks {
		fmt.Fprintf(b, `<path d="M%d %.1fH%d" stroke="#ddd"/>`+"\n", plotLeft, toY(y), plotRight)
		drawText(b, point{plotLeft - 8, toY(y) + 4}, "end", figure(y, ""))
	}
	for i, line := range c.lines {
		var placed []point
		for _, p := range line {
			placed = append(placed, point{toX(p.x), toY(p.y)})
		}
		drawLine(b, placed, colours[names[i]])
	}
}

// ticks returns the powers of ten that span one coordinate of the data, and
// 2 and 5 times them where those are few.
func (c chart) ticks(coordinate func(point) float64) []float64 {
	low, high := math.Inf(1), math.Inf(-1)
	for _, line := range c.lines {
		for _, p := range line {
			if v := coordinate(p); v > 0 {
				low, high = min(low, v), max(high, v)
			}
		}
	}
	if low > high {
		return []float64{1, 10}
	}
	steps := []float64{1}
	if high/low < 100 {
		steps = []float64{1, 2, 5}
	}
	var ticks []float64
	for power := math.Pow(10, math.Floor(math.Log10(low))-1); ; power *= 10 {
		for _, step := range steps {
			if step*power <= low {
				ticks = nil
			}
			ticks = append(ticks, step*power)
			if step*power > high {
				return ticks
			}
		}
	}
}

// logScale maps the first tick to from and the last to to.
func logScale(ticks []float64, from, to float64) func(float64) float64 {
	low, high := ticks[0], ticks[len(ticks)-1]
	return func(v float64) float64 { return from + (to-from)*math.Log(v/low)/math.Log(high/low) }
}

func drawLine(b *bytes.Buffer, points []point, colour string) {
	if len(points) == 0 {
		return
	}
	var path []string
	for _, p := range points {
		path = append(path, fmt.Sprintf("%.1f,%.1f", p.x, p.y))
		fmt.Fprintf(b, `<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`+"\n", p.x, p.y, colour)
	}
	fmt.Fprintf(b, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", strings.Join(path, " "), colour)
}

func drawText(b *bytes.Buffer, at point, anchor, text string) {
	fmt.Fprintf(b, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", at.x, at.y, anchor, text)
}
