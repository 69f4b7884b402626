package console

import (
	"net/http"

	"github.com/idbridge/idbridge/sync/engine"
	"github.com/idbridge/idbridge/sync/plan"
)

type overviewView struct {
	engine.Status
	Failing, Held int
	// Charts are the same one for a wide screen and for a phone.
	Charts [2]chart
}

func (s *server) overview(request *http.Request) (view overviewView, err error) {
	if view.Status, err = s.status(request); err != nil {
		return view, err
	}
	for _, source := range view.Sources {
		view.Failing, view.Held = view.Failing+source.Failures, view.Held+source.HeldChanges
	}
	activity, err := s.activity(request)
	view.Charts = [2]chart{newChart(activity.Hours, wideStep), newChart(activity.Hours, narrowStep)}
	return view, err
}

// The chart's size in the units of its SVG.
const chartLeft, chartTop, chartHeight, wideStep, narrowStep = 50, 10, 150, 40, 11

// series are the chart's colours, from the bottom of a bar.
var series = []string{"Created", "Updated", "Locked out", "Groups"}

func seriesOf(action plan.Action) int {
	switch action {
	case plan.Create, plan.Adopt:
		return 0
	case plan.Update, plan.SetPassword, plan.Reactivate, plan.WriteBack:
		return 1
	case plan.Suspend, plan.Delete, plan.RevokePassword:
		return 2
	}
	return 3
}

type chart struct {
	Series []string
	Bars   []bar
	// Top is the count at the top of the scale, and Middle half of that.
	Top, Middle, Total int
	Width, BarWidth    int
}

type bar struct {
	X        int
	Hour     string
	Labelled bool
	Parts    []part
}

type part struct {
	Series, Count int
	Y, Height     float64
}

func newChart(hours []engine.AuditHour, barStep int) chart {
	const margin = 12
	labelEvery := 3
	if barStep == narrowStep {
		labelEvery = 6
	}
	drawn, stacks, highest := chart{Series: series, Top: 10, Width: chartLeft + len(hours)*barStep + margin, BarWidth: barStep * 3 / 4}, make([][4]int, len(hours)), 0
	for index, hour := range hours {
		total := 0
		for action, count := range hour.Counts {
			stacks[index][seriesOf(plan.Action(action))] += count
			total += count
		}
		drawn.Total, highest = drawn.Total+total, max(highest, total)
	}
	for step := 0; drawn.Top < highest; step++ {
		drawn.Top = drawn.Top * []int{4, 5, 4}[step%3] / 2 // 10, 20, 50, 100
	}
	drawn.Middle = drawn.Top / 2
	for index, hour := range hours {
		next, y := bar{X: chartLeft + index*barStep, Hour: hour.Start.Format("15:04"), Labelled: (len(hours)-1-index)%labelEvery == 0}, float64(chartTop+chartHeight)
		for number, count := range stacks[index] {
			if count > 0 {
				height := max(float64(count)*chartHeight/float64(drawn.Top), 1)
				y -= height
				next.Parts = append(next.Parts, part{Series: number, Count: count, Y: y, Height: height})
			}
		}
		drawn.Bars = append(drawn.Bars, next)
	}
	return drawn
}
