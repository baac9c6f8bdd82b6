package main

import (
	"bytes"
	"fmt"
	"math"
	"strings"
)

func (r *report) latencyPlot() []byte {
	chartOf := func(title string, latency func(sample) float64) chart {
		c := chart{title: title, xLabel: "messages/s offered"}
		for _, system := range contenders {
			var line []point
			for _, percent := range curve {
				if s, ok := r.Results[system].Paced[percent]; ok {
					line = append(line, point{s.Offered, latency(s) * 1e3})
				}
			}
			c.lines = append(c.lines, line)
		}
		return c
	}
	return drawCharts(
		chartOf("Median latency, ms", func(s sample) float64 { return s.Median.Seconds() }),
		chartOf("99th percentile, ms", func(s sample) float64 { return s.P99.Seconds() }),
	)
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
	return drawCharts(
		chartOf("CPU per message and member, µs", func(res result, n float64) float64 {
			return res.Full.cpuPerMessage() * 1e6 / n
		}),
		chartOf("Wire bytes per message and receiver", func(res result, n float64) float64 {
			return res.Full.wirePerMessage() / (n - 1)
		}),
	)
}

type point struct{ x, y float64 }

// A chart has logarithmic axes and one line per contender.
type chart struct {
	title, xLabel string
	xTicks        []float64 // nil to fit the data
	lines         [][]point
}

// Colours that differ also for the colour-blind, in the order of contenders.
var colours = []string{"#0072b2", "#e69f00", "#d55e00", "#009e73"}

// The layout, in pixels.
const (
	chartWidth, pictureHeight = 430, 380
	plotLeft, plotRight       = 60, 400
	plotTop, plotBottom       = 40, 290
)

// drawCharts returns an SVG picture of the charts side by side.
func drawCharts(charts ...chart) []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="12" fill="#333">`+"\n", len(charts)*chartWidth, pictureHeight)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	for i, c := range charts {
		fmt.Fprintf(&b, `<g transform="translate(%d)">`+"\n", i*chartWidth)
		c.draw(&b)
		b.WriteString("</g>\n")
	}
	for i, system := range contenders {
		x, y := float64(plotLeft+i*190), float64(pictureHeight-20)
		drawLine(&b, []point{{x, y}, {x + 24, y}}, colours[i])
		drawText(&b, point{x + 34, y + 4}, "start", systems[system].title)
	}
	b.WriteString("</svg>\n")
	return b.Bytes()
}

func (c chart) draw(b *bytes.Buffer) {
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
		drawLine(b, placed, colours[i])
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
	if high/low < 300 {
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
